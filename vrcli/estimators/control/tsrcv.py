"""This is the method `tsrcv`, which is `srcv` with fewer terms."""

from vrcli.estimators.control.srcv import StratifiedRcv
from vrcli.estimators.registry import register


@register("tsrcv")
class TruncatedSrcv(StratifiedRcv):
    """Truncated stratified regression control variate (Belomestny, Häfner and Urusov, section 6).

    The fit of `srcv` with the terms of `trcv`: m on ±1 increments, at most m(m + 1) on three-point ones.
    """

    truncated = True
