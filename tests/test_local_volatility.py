"""The shipped local-volatility example, against its backward equation."""

import numpy as np
import pytest
import yaml
from scipy.linalg import solve_banded
from support import CONFIGS

import vrcli

CONFIG = yaml.safe_load((CONFIGS / "local_volatility.yaml").read_text(encoding="utf-8"))


def crank_nicolson(refinement):
    """Every point of the tables is on the mesh. Four implicit steps at the start damp the payoff's kink."""
    (times, spots), vols = (CONFIG["tables"]["vol"][key] for key in ("points", "values"))
    curve, steps = CONFIG["tables"]["r"], 150 * refinement
    s, dt, ds = np.linspace(0, 600, 600 * refinement + 1), 1.5 / steps, 1 / refinement
    rows = np.array([np.interp(s, spots, row) for row in vols])
    value = np.maximum(s - CONFIG["parameters"]["K"], 0)
    for step in range(steps):
        t, theta = 1.5 - (step + 0.5) * dt, 1.0 if step < 4 else 0.5
        r = curve["values"][np.searchsorted(curve["points"], t) - 1]
        vol = np.array([np.interp(t, times, unit) for unit in np.eye(3)]) @ rows
        spread, drift = (vol * s / ds) ** 2 / 2, r * s / ds / 2
        below, middle, above = spread - drift, -2 * spread - r, spread + drift
        below[-1], middle[-1], above[-1] = -2 * drift[-1], 2 * drift[-1] - r, 0
        change = below * np.roll(value, 1) + middle * value + above * np.roll(value, -1)
        bands = -theta * dt * np.array([np.roll(above, 1), middle, np.roll(below, -1)]) + [[0], [1], [0]]
        value = solve_banded((1, 1), bands, value + (1 - theta) * dt * change)
    return value[100 * refinement]


def test_the_reference_solves_the_backward_equation():
    assert (4 * crank_nicolson(4) - crank_nicolson(2)) / 3 == pytest.approx(CONFIG["reference"], abs=1e-5)


def test_the_estimate_agrees_with_the_reference():
    answer = vrcli.estimate(CONFIG, epsilon=0.003, workers=1)
    assert abs(answer.estimate - CONFIG["reference"]) < 3 * 0.003
