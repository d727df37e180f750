"""Smoothing rewrites a dynamics so that its values keep their means and lose their kinks and jumps."""

from vrcli.smoothing.fitting import with_fitted_controls
from vrcli.smoothing.selection import recorded, smoothed, smoothed_for_speed

__all__ = ["recorded", "smoothed", "smoothed_for_speed", "with_fitted_controls"]
