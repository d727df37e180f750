"""Fit the polynomials in vrcli/kernels/tables.py to 60-digit values, and print that file."""

import mpmath as mp

mp.mp.dps = 60


def atan_tail(z):
    return (mp.atan(mp.sqrt(z)) / mp.sqrt(z) - 1) / z


def sine_tail(z):
    return (mp.sinc(mp.sqrt(z)) - 1) / z


def cosine_tail(z):
    return (mp.cos(mp.sqrt(z)) - 1) / z


def erf_ratio(z):
    return mp.erf(mp.sqrt(z)) / mp.sqrt(z)


def scaled_erfc(t):
    x = 4 * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x)


def quantile_ratio(s):
    q = mp.sqrt(1 - mp.exp(4 - (s + 4) ** 2))
    return mp.sqrt(2) * mp.erfinv(q) / q if q else mp.sqrt(mp.pi / 2)


def central_quantile_ratio(w):
    return quantile_ratio(mp.sqrt(7.25 - w) - 4)


TABLES = {
    "ATAN_TAIL": ("(atan(x)/x − 1)/z in z = x², for |x| ≤ tan(π/8).", atan_tail, (0, 0.1716), 11),
    "SINE_TAIL": ("(sin(x)/x − 1)/z in z = x², for |x| ≤ π/4.", sine_tail, (1e-20, 0.63), 6),
    "COSINE_TAIL": ("(cos(x) − 1)/z, likewise.", cosine_tail, (1e-20, 0.63), 7),
    "ERF_RATIO": ("erf(x)/x in x², for |x| ≤ 1.", erf_ratio, (0, 1), 12),
    "SCALED_ERFC": (
        "(1 + 2x) exp(x²) erfc(x) in (x − 4)/(x + 4), for 0 ≤ x ≤ 28.",
        scaled_erfc,
        (-1, 0.75),
        24,
    ),
    "CENTRAL_QUANTILE_RATIO": (
        "Φ⁻¹((1 + q)/2)/q in log(1 − q²) + 3.25, where that is within 3.25 of zero, to 2e-11.",
        central_quantile_ratio,
        (-3.25, 3.25),
        16,
    ),
    "QUANTILE_RATIO": (
        "Φ⁻¹((1 + q)/2)/q in √(4 − log(1 − q²)) − 4, to 1e-11.",
        quantile_ratio,
        (-2, 2.33),
        32,
    ),
}

if __name__ == "__main__":
    print('"""Polynomial coefficients, lowest power first. Written by experiments/fit_tables.py."""')
    for name, (meaning, function, interval, terms) in TABLES.items():
        coefficients = [float(c) for c in reversed(mp.chebyfit(function, interval, terms))]
        rows = [", ".join(map(repr, coefficients[k : k + 4])) for k in range(0, terms, 4)]
        print(f"\n# {meaning}\n{name} = (", *(f"    {row}," for row in rows), ")  # fmt: skip", sep="\n")
