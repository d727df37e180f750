"""This is the released import path of `Estimate`."""

from vrcli.adaptation.estimate import Estimate

__all__ = ["Estimate"]
