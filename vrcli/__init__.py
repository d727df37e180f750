"""Variance-reduced Monte Carlo for diffusions."""

from typing import TYPE_CHECKING

from vrcli.api import estimate, load, run
from vrcli.errors import ConfigError, RunError
from vrcli.interface.model import Model
from vrcli.interface.paths import Paths
from vrcli.interface.plan import Plan

__all__ = ["ConfigError", "Estimate", "Model", "Paths", "Plan", "RunError", "estimate", "load", "run"]
__version__ = "0.3.0"

if TYPE_CHECKING:
    from vrcli.adaptation.estimate import Estimate
else:

    def __getattr__(name):
        """`Estimate` is loaded when it is first asked for, as it would triple the time of this import."""
        if name != "Estimate":
            raise AttributeError(f"module 'vrcli' has no attribute '{name}'")
        from vrcli.adaptation.estimate import Estimate

        return Estimate
