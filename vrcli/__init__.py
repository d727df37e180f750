"""Variance-reduced Monte Carlo for diffusions."""

from vrcli.api import estimate, run
from vrcli.errors import ConfigError, RunError

__all__ = ["ConfigError", "RunError", "estimate", "run"]
__version__ = "0.1.0"
