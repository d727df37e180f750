"""`vrmc convergence` finds the textbook orders, and says so where there is none to find."""

import csv
import json
import math

import numpy as np
import pytest
from study_support import vrmc, written

from vrcli.convergence.orders import Measured, fitted_order
from vrcli.convergence.weak_order import weak_order

GROWTH = ["dX = X dt + 0.8*X dW"], {"X": 1}
NONCOMMUTATIVE = ["dX = 0.5*X dt + 0.5*Y dW1", "dY = -0.5*Y dt + 0.5*X dW2"], {"X": 1, "Y": 1}
WRONG_LIMIT = """\
from vrcli.schemes import *
def derive(model, law):
    noise, (y,) = increments(model, law)
    (x,), (mu,), ((sigma,),) = model.states, model.drift, model.diffusion
    return Step([x + 2 * mu * STEP + sigma * ROOT_STEP * y], [noise])
WRONG = Scheme("wrong", "", GAUSSIAN, 2, derive)
"""


def config(folder, equations, initial, **keys):
    return written(folder, {"sde": {"equations": equations, "initial": initial, "horizon": 1}, **keys})


def measured(file, schemes, *options, levels=7, paths=4096):
    chosen = [word for scheme in schemes for word in ("--scheme", scheme)]
    sizes = ("--levels", levels, "--paths", paths, "--workers", 1)
    done = vrmc("convergence", file, *chosen, *sizes, "--json", *options)
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(("sde", "payoff", "strong"), [(GROWTH, "X", 1), (NONCOMMUTATIVE, "X^2 + Y^2", 0.5)])
def test_the_textbook_orders(tmp_path, sde, payoff, strong):
    textbook = {
        "euler": (1, 0.5),
        "milstein": (1, strong),
        "gaussian_taylor2": (2, strong),
        "weak_taylor2": (2, None),
    }
    result = measured(config(tmp_path, *sde, payoff=payoff), textbook, levels=8)
    for scheme, orders in textbook.items():
        for kind, order in zip(("weak", "strong"), orders, strict=True):
            found = result["schemes"][scheme][kind]
            if order is None:
                assert found["order"] is found["low"] is None and "discrete" in found["note"]
            else:
                assert found["order"] == pytest.approx(order, abs=0.15), (scheme, kind)
                assert found["low"] < order < found["high"] < found["low"] + 0.6, (scheme, kind)
        assert all(level["consistency"] < 1 for level in result["schemes"][scheme]["levels"][1:])


def test_the_means_of_the_corrections_are_the_known_ones(tmp_path):
    """A step multiplies the mean by the scheme's Taylor polynomial of exp(h)."""
    file = config(tmp_path, *GROWTH, payoff={"other": "X^2", "mean": "X"})
    result = measured(file, ["euler", "weak_taylor2"], "--output", "mean", "--steps", 3, levels=4)
    for scheme, second in (("euler", 0), ("weak_taylor2", 0.5)):
        levels = result["schemes"][scheme]["levels"]
        assert [level["steps"] for level in levels] == [3, 6, 12, 24, 48]
        values = [(1 + 1 / n + second / n**2) ** n for n in (3, 6, 12, 24, 48)]
        for level, mean in zip(levels, np.diff(values, prepend=0), strict=True):
            assert abs(level["mean"] - mean) < 4.5 * level["stderr"] < 0.2 * mean


def test_the_diagnostics_of_a_gaussian_correction(tmp_path):
    """Euler's left sums of t dW on n and 2n steps differ by a Gaussian variable of variance 1/(8n²)."""
    result = measured(config(tmp_path, ["dX = t dW"], {"X": 0}, payoff="X"), [], levels=4, paths=10_000)
    euler = result["schemes"]["euler"]
    for level in euler["levels"][1:]:
        variance = 1 / (2 * level["steps"] ** 2)
        assert level["variance"] == pytest.approx(variance, rel=4 * math.sqrt(2 / 10_000))
        assert level["kurtosis"] == pytest.approx(3, abs=4 * math.sqrt(24 / 10_000))
        assert abs(level["strong_error"] - math.sqrt(2 * variance / math.pi)) < 4 * level["strong_stderr"]
    assert euler["variance"]["low"] < 2 < euler["variance"]["high"]
    assert euler["weak"]["order"] is None and "gave 0" in euler["weak"]["note"]


def test_an_exact_scheme_and_rounding_have_no_order(tmp_path):
    file = config(tmp_path, ["dX = 0.1 dt + dW"], {"X": 0}, statistics={"spread": "var(X)"})
    schemes = measured(file, ["euler", "exact"], levels=5, paths=256)["schemes"]
    assert {each[kind]["order"] for each in schemes.values() for kind in ("weak", "strong")} == {None}
    assert "rounding" in schemes["euler"]["weak"]["note"] and "no bias" in schemes["exact"]["weak"]["note"]
    finest = schemes["euler"]["levels"][-1]
    assert abs(finest["value"] - 1) < 4 * finest["value_stderr"]


def test_a_scheme_with_the_wrong_limit_and_order_draws_warnings(tmp_path):
    (tmp_path / "wrong.py").write_text(WRONG_LIMIT)
    file = config(tmp_path, ["dX = 0.5*X dt + 0.2*X dW"], {"X": 1}, payoff="X")
    order, limit = measured(file, ["euler", "wrong"], "--plugin", tmp_path / "wrong.py")["warnings"]
    assert "where it declares order 2" in order and "tend to different values" in limit


@pytest.mark.parametrize(
    ("order", "value"),
    [
        (1, lambda n, rate: (1 + rate / n) ** n),
        (2, lambda n, rate: (1 + rate / n + (rate / n) ** 2 / 2) ** n),
        (0.5, lambda n, rate: (1 + 0.3 * rate / n**0.5) / n**0.5),
    ],
)
def test_intervals_cover_the_limit_of_a_rate_that_is_still_drifting(order, value):
    generator, covered, margins = np.random.default_rng(0), [], []
    for resolved in generator.integers(4, 10, 200):
        errors = np.diff(value(2.0 ** np.arange(12), generator.uniform(-1, 3)))
        noise = abs(errors) * np.maximum(0.002, 0.15 * 3.0 ** (np.arange(1, 12) - resolved))
        fit = weak_order(list(map(Measured, generator.normal(errors, noise), noise)))
        covered.append(fit.order is not None and fit.low < order < fit.high)
        margins.append(fit.margin)
    assert np.mean(covered) > 0.92 and np.median(margins) < 0.25


def test_intervals_cover_an_order_whose_errors_change_sign():
    """The second term outweighs the first on up to 30 steps."""
    generator, n, covered = np.random.default_rng(0), 2.0 ** np.arange(11), []
    for second in np.geomspace(3, 30, 40):
        errors = np.diff((1 - second / n + generator.normal(0, 2 * second) / n**2) / n**2)
        noise = np.maximum(0.002 * abs(errors), 1e-3 / n[1:])
        fit = weak_order(list(map(Measured, generator.normal(errors, noise), noise)))
        covered.append(fit.order is not None and fit.low < 2 < fit.high)
    assert np.mean(covered) >= 0.85


def test_a_rate_between_two_orders_is_believed_only_if_it_lasts():
    # Euler's strong errors on dX = X dt + 0.3 X dW, whose order is ½.
    passing = fitted_order([Measured(e, e / 400) for e in (0.252, 0.193, 0.127, 0.0755, 0.0435, 0.0253)])
    assert passing.low < 0.5 and "down to 0.5" in passing.note
    lasting = fitted_order([Measured(e, e / 400) for e in 2 ** (-0.75 * np.arange(9))])
    assert 0.65 < lasting.low < 0.75 < lasting.high < 0.85 and not lasting.note


def test_quadrature_sharpens_the_means_of_a_gaussian_scheme(tmp_path):
    """On coupled grids alone, the same work leaves errors that are 20 times larger."""
    result = measured(
        config(tmp_path, *GROWTH, payoff="X"), ["gaussian_taylor2"], "--steps", 16, levels=3, paths=1 << 15
    )
    values = [(1 + 1 / n + 0.5 / n**2) ** n for n in (16, 32, 64, 128)]
    for level, mean in zip(result["schemes"]["gaussian_taylor2"]["levels"][1:], np.diff(values), strict=True):
        assert abs(level["mean"] - mean) < 4.5 * level["stderr"] < 0.05 * mean


@pytest.mark.parametrize(
    "errors", [(8, -4, 2, -1, 0.5, -0.25), (8, 4, 2, 1, -1), (8, 1, 6, 0.2, 3), (8, 4, 1e-4, 1e-4, 1e-4)]
)
def test_irregular_errors_have_no_order(errors):
    assert weak_order([Measured(error, 1e-3) for error in errors]).order is None


def test_the_tables_and_files(tmp_path):
    file, out = config(tmp_path, *GROWTH, payoff={"mean_x": "X"}, scheme="Milstein"), tmp_path / "new" / "out"
    options = ("--levels", 4, "--paths", "1e3", "--workers", 1, "--format", "tex", "--format", "svg")
    done = vrmc("convergence", file, "--out", out, *options)
    assert done.exit_code == 0 and "Levels of mean_x" in done.stdout
    (milstein,) = json.loads((out / "convergence.json").read_text())["schemes"].values()
    order = f"{milstein['weak']['order']:.2f}"
    assert order in done.stdout and order in (out / "convergence_orders.tex").read_text()
    assert f"milstein: {order}" in (out / "convergence.svg").read_text("utf-8")
    with (out / "convergence.csv").open() as lines:
        means = [float(line["mean"]) for line in csv.DictReader(lines)]
    assert means == [level["mean"] for level in milstein["levels"]]
    assert (out / "convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--levels", 2), "--levels: it must be within the limits of 3 and 20"),
        (("--paths", "1e30"), "--paths: it must be within"),
        (("--paths", "nan"), "not a whole number"),
        (("--steps", 0), "--steps: it must be within"),
        (("--levels", 20, "--steps", 2), "over the limit of 1,048,576"),
        (("--levels", 20, "--paths", "1e6"), "paths × steps are limited"),
        (("--scheme", "eular"), "unknown scheme 'eular'. Did you mean 'euler'?"),
        (("--scheme", "baoab"), "--scheme baoab: this splitting is for Langevin"),
        (("--set", "scheme=[1]"), "scheme: unknown scheme"),
        (("--output", "price"), "unknown output"),
        (("--set", "exercise=[0.5, 1]"), "without an exercise policy"),
        (("--out", "study.yaml/out"), "cannot write to"),
    ],
)
def test_refusals_write_nothing(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    file = config(tmp_path, *GROWTH, payoff="X")
    done = vrmc("convergence", file, *options)
    assert done.exit_code == 2 and message in done.stderr
    assert list(tmp_path.iterdir()) == [file]
