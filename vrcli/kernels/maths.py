"""Elementary functions on vectors: inline, within a few ulp over their whole range, and NaN for NaN."""

import math

from vrcli.kernels import tables
from vrcli.kernels.vectors import Operand, Vec, fma, muladd, polynomial, rarely, select, sqrt

_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # the first part has 32 bits, so its multiples are exact
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_TAIL = [1 / math.factorial(k) for k in range(2, 14)]
_ATANH_TAIL = [2 / k for k in range(3, 25, 2)]
_HUGE_ANGLE = 2.0**45

_WRAP_ANGLE = """\
declare double @sin(double)
declare double @cos(double)
declare double @atan2(double, double)
define internal <<N> x double> @wrap_angle(<<N> x double> %angles) noinline cold nounwind {
entry:
br label %lane
lane:
%k = phi i32 [0, %entry], [%next, %lane]
%before = phi <<N> x double> [%angles, %entry], [%after, %lane]
%x = extractelement <<N> x double> %before, i32 %k
%sine = call double @sin(double %x)
%cosine = call double @cos(double %x)
%wrapped = call double @atan2(double %sine, double %cosine)
%after = insertelement <<N> x double> %before, double %wrapped, i32 %k
%next = add i32 %k, 1
%more = icmp ult i32 %next, <N>
br i1 %more, label %lane, label %done
done:
ret <<N> x double> %after
}"""


def at_least(x: Vec, bound: Operand) -> Vec:
    """max(x, bound), keeping a NaN in x."""
    return select(x < bound, bound, x)


def at_most(x: Vec, bound: Operand) -> Vec:
    return select(x > bound, bound, x)


def with_sign(magnitude: Vec, source: Vec) -> Vec:
    return magnitude.intrinsic("copysign", source)


def _exp_parts(x: Vec, low: Vec | None = None) -> tuple[Vec, Vec, Vec]:
    """p, a, b with exp(x + low) = (1 + p)·a·b. The scale comes in two so that subnormals come out right."""
    x = at_most(at_least(x, -750.0), 710.0)
    shifted = fma(x, 1 / math.log(2), _ROUNDER)
    k = shifted - _ROUNDER
    r = fma(k, -_LN2[1], fma(k, -_LN2[0], x))
    r = r if low is None else r + low
    biased = shifted.bits() + 2 * 1023
    half = (biased >> 1) & 0x7FF
    p = muladd(polynomial(r, _EXP_TAIL), r * r, r)
    return p, (half << 52).as_float(), ((biased - half) << 52).as_float()


def exp(x: Vec, low: Vec | None = None) -> Vec:
    p, a, b = _exp_parts(x, low)
    return muladd(p, a, a) * b


def _expm1(x: Vec) -> Vec:
    p, a, b = _exp_parts(x)
    return muladd(p, a * b, a * b - 1.0)


def _log_parts(x: Vec) -> tuple[Vec, Vec, Vec]:
    """k, f, s with x = 2^k (1 + f), √½ ≤ 1 + f < √2 and s = f/(2 + f), for a positive normal x."""
    shifted = x.bits() + ((1023 << 52) - _ROOT_HALF_BITS)
    k = ((shifted >> 52) | (1075 << 52)).as_float() - (2.0**52 + 1023)
    f = ((shifted & (2**52 - 1)) + _ROOT_HALF_BITS).as_float() - 1.0
    return k, f, f / (f + 2.0)


def log_of_uniform(u: Vec) -> Vec:
    """The logarithm to 1e-14, for random numbers: no zero, infinity or subnormal is expected."""
    k, _, s = _log_parts(u)
    return muladd(k, math.log(2), s * polynomial(s * s, [2.0, *_ATANH_TAIL[:8]]))


def _long_log(x: Vec) -> tuple[Vec, Vec]:
    """log x as a sum of two floats."""
    tiny = x < 2.0**-1022
    k, f, s = _log_parts(select(tiny, x * 2.0**54, x))
    k = k - select(tiny, 54.0, 0.0)
    s_low = fma(-s, f, muladd(s, -2.0, f)) * muladd(s, -0.5, 0.5)
    z = s * s
    tail = muladd(s * z, polynomial(z, _ATANH_TAIL), muladd(k, _LN2[1], s_low * muladd(z, 2.0, 2.0)))
    head = fma(k, _LN2[0], s + s)
    tail = tail + (fma(k, _LN2[0], -head) + (s + s))
    high = head + tail
    special = select(x.compare("oeq", 0.0), -math.inf, select(x > 0.0, x, math.nan))
    return select((x > 0.0) & (x < math.inf), high, special), (head - high) + tail


def log(x: Vec) -> Vec:
    return _long_log(x)[0]


def power(x: Vec, y: Vec) -> Vec:
    high, low = _long_log(abs(x))
    product = y * high
    size = exp(product, select(abs(product) < 750.0, muladd(y, low, fma(y, high, -product)), 0.0))
    whole, even = (v.intrinsic("floor").compare("oeq", v) for v in (y, y * 0.5))
    signed = select(x < 0.0, size * select(whole, select(even, 1.0, -1.0), math.nan), size)
    return select(y.compare("oeq", 0.0), 1.0, signed)


def small_sincos(r: Vec) -> tuple[Vec, Vec]:
    """For |r| ≤ π/4."""
    z = r * r
    return muladd(polynomial(z, tables.SINE_TAIL), r * z, r), polynomial(z, (1.0, *tables.COSINE_TAIL))


def _sincos(x: Vec) -> tuple[Vec, Vec]:
    x.program.declarations[_WRAP_ANGLE] = None
    call = "call {t} @wrap_angle({t} {0})"
    r = rarely(abs(x) > _HUGE_ANGLE, lambda: x.program.apply("call", call, x.kind, x), x)
    shifted = fma(r, 2 / math.pi, _ROUNDER)
    turns, quadrant = shifted - _ROUNDER, shifted.bits()
    for part in _HALF_PI:
        r = fma(turns, -part, r)
    s, c = small_sincos(r)
    odd = (quadrant << 63) < 0
    sine = select(odd, c, s).bits() ^ ((quadrant << 62) & (1 << 63))
    cosine = select(odd, s, c).bits() ^ (((quadrant + 1) << 62) & (1 << 63))
    return sine.as_float(), cosine.as_float()


def sin(x: Vec) -> Vec:
    return _sincos(x)[0]


def cos(x: Vec) -> Vec:
    return _sincos(x)[1]


def tan(x: Vec) -> Vec:
    return sin(x) / cos(x)


def sinh(x: Vec) -> Vec:
    grown = _expm1(abs(x))
    return with_sign(select(abs(x) < 20.0, 0.5 * (grown + grown / (grown + 1.0)), cosh(x)), x)


def cosh(x: Vec) -> Vec:
    root = exp(0.5 * abs(x))
    return muladd(0.5 * root, root, 0.5 / (root * root))


def _decay(x: Vec) -> tuple[Vec, Vec]:
    """exp(−|x|) and 1/(1 + exp(−2|x|)), which tanh and sech share."""
    e = exp(-abs(x))
    return e, 1.0 / muladd(e, e, 1.0)


def tanh(x: Vec) -> Vec:
    less_one = _expm1(-abs(x))
    return with_sign(less_one * (less_one + 2.0) * _decay(x)[1], x)


def sech(x: Vec) -> Vec:
    e, scale = _decay(x)
    return e * (scale + scale)


def atan(x: Vec) -> Vec:
    a = abs(x)
    far, middle = a > math.sqrt(2) + 1, a > math.sqrt(2) - 1
    r = select(far, -1.0, select(middle, a - 1.0, a)) / select(far, a, select(middle, a + 1.0, 1.0))
    turns = select(far, 1.0, select(middle, 0.5, 0.0))
    tail = muladd(polynomial(r * r, tables.ATAN_TAIL), r * (r * r), turns * _HALF_PI[1])
    return with_sign(muladd(turns, _HALF_PI[0], r + tail), x)


def asinh(x: Vec) -> Vec:
    a = abs(x)
    far = a > 2.0**28
    u = select(far, a, a + a * a / (1.0 + sqrt(muladd(a, a, 1.0))))
    rounded = u + 1.0
    lost = (u - (rounded - 1.0)) / rounded
    return with_sign(log(rounded) + select(far, math.log(2) - 1.0 / a, lost), x)


def _erfc_of_size(x: Vec, scale: float) -> Vec:
    """erfc(|x|·√scale). The exponent is formed from x itself: rounding x·√scale first would cost x² ulp."""
    a = at_most(abs(x), 28 / math.sqrt(scale))
    z, square = a * math.sqrt(scale), a * a
    shape = polynomial((z - 4.0) / (z + 4.0), tables.SCALED_ERFC) / muladd(z, 2.0, 1.0)
    return shape * exp(square * -scale, fma(a, a, -square) * -scale)


def erf(x: Vec) -> Vec:
    near = x * polynomial(x * x, tables.ERF_RATIO)
    return select(abs(x) < 1.0, near, with_sign(1.0 - _erfc_of_size(x, 1.0), x))


def normcdf(x: Vec) -> Vec:
    tail = 0.5 * _erfc_of_size(x, 0.5)
    return select(x > 0.0, 1.0 - tail, tail)


def normal_quantile(q: Vec) -> Vec:
    """Φ⁻¹((1 + q)/2), for |q| ≤ 1 − 2⁻⁵²."""
    w = log_of_uniform(fma(-q, q, 1.0))
    centre = polynomial(w + 3.25, tables.CENTRAL_QUANTILE_RATIO)
    return q * rarely(w < -6.5, lambda: polynomial(sqrt(4.0 - w) - 4.0, tables.QUANTILE_RATIO), centre)
