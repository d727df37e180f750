"""This package holds the methods. A plugin needs the four names exported here."""

from vrcli.adaptation.estimate import Estimate
from vrcli.estimators.base import Estimator
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run

__all__ = ["Estimate", "Estimator", "Run", "register"]
