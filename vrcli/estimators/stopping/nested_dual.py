"""The nested dual is the plainest upper bound, and the baseline for the other duals."""

from vrcli.estimators.registry import register
from vrcli.estimators.stopping.value_dual import ValueDual


@register("nested_dual")
class NestedDual(ValueDual):
    """An upper bound from fitted value functions, with plain inner means for their conditional expectations.

    E max_j (g_j − Y_j), where Y adds up each v_l(X_l) less its mean over `inner_paths` draws from X_{l−1}.
    Inner noise raises the bound by up to 1/√inner_paths, so an RMSE of ε against its limit costs up to ε^−4
    (Belomestny, Häfner and Urusov, arXiv:1611.06344).
    """
