"""A config, from a file or a mapping → a checked plan. Reading one simulates nothing."""

from vrcli.config.cells import Cell
from vrcli.config.plan import Study, load_study
from vrcli.config.request import load_request

__all__ = ["Cell", "Study", "load_request", "load_study"]
