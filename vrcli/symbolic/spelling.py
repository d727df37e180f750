"""A correction is offered only for a word that looks like a typing error, and not like a name of its own.

sigma2, sigma_v, S0 and zeta all resemble names that they do not mean, and putting those in their place would
give the answer to another problem.
"""

import re
from collections.abc import Iterable

_GREEK = frozenset(
    [
        "alpha",
        "beta",
        "gamma",
        "delta",
        "epsilon",
        "zeta",
        "eta",
        "theta",
        "iota",
        "kappa",
        "lambda",
        "mu",
        "nu",
        "xi",
        "omicron",
        "pi",
        "rho",
        "sigma",
        "tau",
        "upsilon",
        "phi",
        "chi",
        "psi",
        "omega",
    ]
)
# Below this length most words that are one letter apart are both names: rate and date, k_on and k_in.
_SHORTEST_MISSPELT = 5
_MOST_LISTED = 24


def misspelling_of(word: str, names: Iterable[str]) -> str | None:
    """Returns the one name that differs from the word by a slip in its stem, away from the stem's end."""
    stem, subscript = _parts(word)
    if stem.lower() in _GREEK:
        return None
    close = [
        name for name in names if _parts(name)[1] == subscript and _is_slip_in_stem(stem, _parts(name)[0])
    ]
    return close[0] if len(close) == 1 else None


def correction(word: str, names: Iterable[str]) -> str:
    """Returns a fix for a word that has to be one of the names: the one that it misspells, or a list."""
    names = sorted(set(names))
    by_case = [name for name in names if name.lower() == word.lower()]
    if close := by_case[0] if len(by_case) == 1 else misspelling_of(word, names):
        return f"Did you mean '{close}'?"
    return known(names)


def known(names: Iterable[str]) -> str:
    listed = sorted(set(names))
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = ["…"]
    return f"Known: {', '.join(listed)}." if listed else ""


def is_one_slip(a: str, b: str) -> bool:
    """Returns whether one letter is added, dropped or changed, or two neighbours are swapped."""
    if a == b or abs(len(a) - len(b)) > 1:
        return False
    first = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[first:], b[first:]
    return a[1:] == b[1:] or a[1:] == b or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])


def _parts(name: str) -> tuple[str, str]:
    """Splits a name before its first digit, _, [ or dot."""
    stem = re.split(r"[0-9_\[.]", name, maxsplit=1)[0]
    return stem, name[len(stem) :]


def _is_slip_in_stem(a: str, b: str) -> bool:
    # A last letter is often a subscript, as in sigmaX.
    differs_at_end = a[:-1] in (b, b[:-1]) or a == b[:-1]
    return max(len(a), len(b)) >= _SHORTEST_MISSPELT and not differs_at_end and is_one_slip(a, b)
