"""The problems as vrmc reads them, and their true values."""

import re
from typing import NamedTuple

import yaml
from common import ROOT, problem_of

CASES = ROOT / "tests" / "cases"
STEPS = 32
"""Of a path, wherever steps are timed."""

_GBM = {"parameters": {"r": 0.05, "sigma": 0.2, "K": 100}, "reference": 10.450584}


def config(problem):
    """Returns the problem's keys of a shipped config, or a case such as `hard/sabr` with its ε.

    `gbm` is pages_call at an ordinary volatility.
    """
    if "/" in problem:
        return yaml.safe_load((CASES / f"{problem}.yaml").read_text(encoding="utf-8"))
    return problem_of("pages_call") | _GBM if problem == "gbm" else problem_of(problem)


def cases(folder):
    return sorted(f"{folder}/{file.stem}" for file in (CASES / folder).glob("*.yaml"))


def chosen(names, options):
    """Returns the names that `--case` asks for, with or without their folder, or else all of them."""
    if not options.case:
        return list(names)
    if unknown := [case for case in options.case if not any(_is_named(name, case) for name in names)]:
        raise SystemExit(f"no case {unknown[0]} among: {', '.join(names)}")
    return [name for name in names if any(_is_named(name, case) for case in options.case)]


def _is_named(name, case):
    return case in (name, name.rpartition("/")[2])


def to_accuracy(problem, epsilon):
    """Returns the config with that ε, and without the scheme and basis that its study uses."""
    own = {key: value for key, value in config(problem).items() if key not in ("scheme", "basis")}
    return own | {"epsilon": epsilon}


def reference(problem):
    """Returns the true value of the first output."""
    known = config(problem)["reference"]
    return float(next(iter(known.values())) if isinstance(known, dict) else known)


class HestonCall(NamedTuple):
    spot: float
    strike: float
    rate: float
    horizon: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float


def heston_call(problem):
    """Returns the numbers of a config that is a call under Heston, for the peers."""
    source = config(problem)
    sde, named = source["sde"], source["parameters"]
    strike = re.fullmatch(r"max\(S - (\w+), 0\)", source["payoff"])[1]
    terms = sde["initial"]["S"], strike, "r", sde["horizon"], sde["initial"]["v"]
    terms += "kappa", "theta", "xi", sde["correlation"]
    return HestonCall(*(float(named.get(term, term)) for term in terms))
