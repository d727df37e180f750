"""The methods. A plugin needs the four names exported here."""

from vrcli.estimators.base import Estimator
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run

__all__ = ["Estimate", "Estimator", "Run", "register"]
