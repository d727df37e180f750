"""Joe and Kuo's direction numbers for Sobol points, which come from SciPy.

Each dimension has a primitive polynomial x^s + a_1 x^(s−1) + … + a_s over GF(2), and odd numbers m_1, …, m_s.
The rest follow from m_k = m_(k−s) ⊕ 2 a_1 m_(k−1) ⊕ 4 a_2 m_(k−2) ⊕ … ⊕ 2^s a_s m_(k−s).
"""

import functools
import hashlib
import json
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vrcli.kernels.cache import cached
from vrcli.meter import derived

MOST_DIMENSIONS = 1100
DIGITS = 32

_SCIPY_FILE = "stats/_sobol_direction_numbers.npz"
# The SHA-256 of the first MOST_DIMENSIONS rows of that file's two arrays, as little-endian 64-bit integers.
_SCIPY_FILE_DIGEST = "2a000441072e59b487c052ef856733ac52e47aeda959e83ea5e40d5297a23acd"
# The highest degree within MOST_DIMENSIONS is 13, which leaves five numbers to confirm each recurrence.
_OBSERVED_NUMBERS = 18


class Recurrence(NamedTuple):
    """`polynomial` has a bit for each coefficient, and `initial` is m_1, …, m_s."""

    polynomial: int
    initial: list[int]

    def numbers(self, count: int) -> list[int]:
        degree, m = len(self.initial), list(self.initial)
        while len(m) < count:
            value = m[-degree]
            for k in range(1, degree + 1):
                if self.polynomial >> (degree - k) & 1:
                    value ^= m[-k] << k
            m.append(value)
        return m


@functools.cache
def direction_numbers(dimension: int) -> list[int]:
    """Returns the numbers m_k with their bits reversed, so that the first digit is the lowest bit."""
    m = _recurrences()[dimension - 1].numbers(DIGITS) if dimension else [1] * DIGITS
    return [int(f"{value:0{k + 1}b}"[::-1], 2) for k, value in enumerate(m)]


@derived
def _recurrences() -> list[Recurrence]:
    """Returns a recurrence for each dimension after the first, which is the van der Corput sequence.

    Importing scipy.stats takes longer than all the rest of our start-up, so its table is read directly if it
    is byte for byte the known one. Otherwise SciPy's public interface is asked, once for each machine.
    """
    if known := _from_known_file():
        return known
    stored = cached(f"sobol-{MOST_DIMENSIONS}.json", lambda: json.dumps(_from_public_interface()).encode())
    return [Recurrence(*each) for each in json.loads(stored)]


def _from_known_file() -> list[Recurrence] | None:
    scipy = find_spec("scipy")
    if scipy is None or scipy.origin is None:
        return None
    try:
        with np.load(Path(scipy.origin).parent / _SCIPY_FILE) as table:
            polynomials, initial = (table[name][:MOST_DIMENSIONS].astype("<i8") for name in ("poly", "vinit"))
    except Exception:  # The file is private to SciPy, which may move it or change it in any way.
        return None
    if hashlib.sha256(polynomials.tobytes() + initial.tobytes()).hexdigest() != _SCIPY_FILE_DIGEST:
        return None
    rows = zip(polynomials[1:].tolist(), initial[1:].tolist(), strict=True)
    return [Recurrence(polynomial, m[: polynomial.bit_length() - 1]) for polynomial, m in rows]


def _from_public_interface() -> list[Recurrence]:
    """SciPy's points come in Gray code order, in which point 2^k − 1 is m_k / 2^k."""
    from scipy.stats import qmc

    engine, observed = qmc.Sobol(MOST_DIMENSIONS, scramble=False), []
    for k in range(1, _OBSERVED_NUMBERS + 1):
        engine.fast_forward(2**k - 1 - engine.num_generated)
        observed.append(engine.random(1)[0] * 2**k)
    return [_fitted(m) for m in np.array(observed, np.int64).T[1:].tolist()]


def _fitted(m: list[int]) -> Recurrence:
    """Returns the recurrence of lowest degree for m. Its numbers are odd, so bit k of m_(s+1) fixes a_k."""
    for degree in range(1, len(m) - 1):
        rest, polynomial = m[degree] ^ m[0], 1 << degree
        for k in range(1, degree + 1):
            if rest >> k & 1:
                rest ^= m[degree - k] << k
                polynomial |= 1 << (degree - k)
        recurrence = Recurrence(polynomial, m[:degree])
        if recurrence.numbers(len(m)) == m:
            return recurrence
    raise RuntimeError("SciPy's Sobol points follow no recurrence of the expected kind")
