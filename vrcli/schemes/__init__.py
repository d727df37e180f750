"""Time-stepping schemes: each is a symbolic step, the law of its increments and a weak order."""

from vrcli.schemes.baoab import BAOAB
from vrcli.schemes.base import ROOT_STEP, STEP, Noise, Scheme, Step
from vrcli.schemes.euler import EULER, WEAK_EULER
from vrcli.schemes.exact import EXACT
from vrcli.schemes.exponential import EXPONENTIAL
from vrcli.schemes.linearly_implicit import LINEARLY_IMPLICIT
from vrcli.schemes.milstein import MILSTEIN
from vrcli.schemes.moment_matching import NONCENTRAL_CHI_SQUARED, QUADRATIC_EXPONENTIAL, SQUARED_GAUSSIAN
from vrcli.schemes.quasi_symplectic import QUASI_SYMPLECTIC
from vrcli.schemes.runge_kutta import RUNGE_KUTTA
from vrcli.schemes.splitting import SPLITTING
from vrcli.schemes.taylor2 import GAUSSIAN_TAYLOR2, WEAK_TAYLOR2

SCHEMES = {
    scheme.name: scheme
    for scheme in (
        EULER,
        MILSTEIN,
        WEAK_EULER,
        WEAK_TAYLOR2,
        GAUSSIAN_TAYLOR2,
        RUNGE_KUTTA,
        EXACT,
        QUASI_SYMPLECTIC,
        BAOAB,
        SPLITTING,
        QUADRATIC_EXPONENTIAL,
        SQUARED_GAUSSIAN,
        NONCENTRAL_CHI_SQUARED,
        EXPONENTIAL,
        LINEARLY_IMPLICIT,
    )
}

__all__ = ["ROOT_STEP", "SCHEMES", "STEP", "Noise", "Scheme", "Step"]
