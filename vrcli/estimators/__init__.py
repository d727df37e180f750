"""This package holds the methods. A plugin needs the names exported here."""

from vrcli.adaptation.estimate import Estimate
from vrcli.estimators.base import Estimator, SchemeName
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run

__all__ = ["Estimate", "Estimator", "Run", "SchemeName", "register"]
