"""This is the method `trcv`, which is `rcv` with fewer terms."""

from vrcli.estimators.control.rcv import RegressionControlVariate
from vrcli.estimators.registry import register


@register("trcv")
class TruncatedRcv(RegressionControlVariate):
    """Truncated regression control variate (Belomestny, Häfner and Urusov, eq. 3.1 and 3.7).

    `rcv` on the large terms alone: m on ±1 increments, at most m(m + 1) on three-point ones, and those of
    total degree up to `hermite_degree` on Gaussian ones. The variance left is of order h, or h² at second
    order, which keeps the complexity of `rcv` at a small part of its cost.
    """

    truncated = True
