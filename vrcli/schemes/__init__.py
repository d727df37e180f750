"""Time-stepping schemes: each is a symbolic step, the law of its increments and a weak order.

A plugin needs the names exported here.
"""

from vrcli.problem import TIME
from vrcli.schemes.base import ROOT_STEP, STEP, Noise, Scheme, Step, increments
from vrcli.schemes.laws import GAUSSIAN, SIGN, THREE_POINT
from vrcli.schemes.registry import SCHEMES

__all__ = [
    "GAUSSIAN",
    "ROOT_STEP",
    "SCHEMES",
    "SIGN",
    "STEP",
    "THREE_POINT",
    "TIME",
    "Noise",
    "Scheme",
    "Step",
    "increments",
]
