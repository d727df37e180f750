import math
import tracemalloc

import numpy as np
import pytest
from support import chain_of, reference, sde, shipped, solve, within

from vrcli.errors import NonFiniteError
from vrcli.kernels.streams import Stream
from vrcli.simulation.coupling import AntitheticCoupling, Coupled
from vrcli.simulation.rotation import gradient_rotation
from vrcli.simulation.sampling import Sampling, Sobol
from vrcli.simulation.tally import Tally

SQUARE = sde(["dX = dW"], {"X": 0}, "X^2")


def test_antithetic_errors_come_from_the_pairs():
    pairs = 200_000
    result = solve("smc", SQUARE, steps=4, paths=2 * pairs, sampling="antithetic")
    # The sample standard deviation of x² has a relative standard error of √(14/n)/2.
    assert result.stderr == pytest.approx(math.sqrt(2 / pairs), rel=4 * math.sqrt(14 / pairs) / 2)
    assert within(result, 1)


@pytest.mark.parametrize("steps", [1, 5, 100])
@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_stated_errors_match_the_spread_of_estimates(sampling, steps):
    problem, seeds = sde(["dX = dW"], {"X": 0}, "cos(X + 1) + integral(X)/4"), 150
    results = [
        solve("smc", problem, seed=s, steps=steps, paths=1024, sampling=sampling) for s in range(seeds)
    ]
    errors = np.array([result.estimate - math.cos(1) / math.sqrt(math.e) for result in results])
    stated = np.mean([result.stderr**2 for result in results])
    assert np.mean(errors**2) / stated == pytest.approx(1, abs=4 * math.sqrt(2 / seeds))
    assert abs(errors.mean()) < 4 * math.sqrt(stated / seeds)


def test_sobol_points_cut_the_variance_of_a_path_payoff():
    plain, sobol = (
        solve("smc", shipped("asian"), scheme="exact", paths=1 << 15, sampling=name)
        for name in ("random", "sobol")
    )
    assert within(sobol, reference("asian"))
    assert sobol.variance < plain.variance / 200


@pytest.mark.parametrize("steps", [7, 80])
def test_the_path_construction_gives_independent_increments(steps):
    chain, paths = chain_of(shipped("heston"), "euler", steps), 1 << 13
    rotation = gradient_rotation(chain, Stream("gradient"), is_discontinuous=False)

    class Increments:
        layout = chain.layout

        def __call__(self, noise):
            return noise[0].reshape(-1, paths)

    increments = Sobol(rotation=rotation).values(Increments(), Stream("points"), 0, paths)
    assert abs(np.cov(increments) - np.eye(2 * steps)).max() < 6 / math.sqrt(paths)


def test_rotation_finds_the_one_direction_of_a_geometric_basket():
    chain = chain_of(shipped("basket"), "exact", 1)
    rotation = gradient_rotation(chain, Stream("gradient"), is_discontinuous=False)
    turn = np.eye(10) + rotation.left @ rotation.right
    np.testing.assert_allclose(turn @ turn.T, np.eye(10), atol=1e-12)
    plain, turned = (Tally(chain, Sobol(rotation=r), Stream("s")).extend(1 << 16) for r in (None, rotation))
    assert turned.variance[0] < plain.variance[0] / 10
    assert abs(turned.mean[0] - reference("basket")) < 4 * turned.stderr[0]


def test_reflection_keeps_a_corrections_mean_and_squares_its_variance_rate():
    def correction(scheme, steps):
        chains = tuple(chain_of(shipped("levy_area"), scheme, n) for n in (steps, 2 * steps))
        return Tally(
            AntitheticCoupling(Coupled(chains, np.array([[-1.0, 1]]))), Sampling(), Stream("r")
        ).extend(1e5)

    # Without areas E Y² is 1/2 − h/4; with them it is 1/2.
    for scheme, change in (("milstein", 1 / 64), ("gaussian_taylor2", 0)):
        coarse, fine = correction(scheme, 8), correction(scheme, 32)
        assert abs(coarse.mean[0] - change) < 4 * coarse.stderr[0]
        assert fine.variance[0] < coarse.variance[0] / 12


@pytest.mark.parametrize("sampling", [Sampling(), Sampling(antithetic=True), Sobol()], ids=lambda s: s.name)
def test_a_tally_is_the_same_however_it_grew(sampling):
    chain = chain_of(SQUARE, "euler", 3)
    at_once = Tally(chain, sampling, Stream("grown")).extend(50_048)
    in_turn = Tally(chain, sampling, Stream("grown")).extend(64).extend(7_000).extend(50_048)
    assert in_turn.paths == at_once.paths == 50_048
    np.testing.assert_allclose([in_turn.mean, in_turn.stderr], [at_once.mean, at_once.stderr], rtol=1e-9)


def test_a_large_mean_does_not_swamp_the_variance():
    result = solve("smc", sde(["dX = dW"], {"X": 1e12}, "X"), steps=1, paths=100_000)
    assert result.variance == pytest.approx(1, abs=4 * math.sqrt(2 / 100_000))


def test_memory_is_flat_in_the_paths():
    def peak(paths):
        tracemalloc.start()
        solve("smc", SQUARE, steps=4, paths=paths)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(1e5) * 1.5 > peak(1e7)


def test_overflow_is_an_error_with_a_count():
    with pytest.raises(NonFiniteError, match=r"\d+ of \d+ paths were non-finite"):
        solve("smc", shipped("cubic_drift"), steps=100, paths=1000)


def test_a_payoff_cannot_hide_a_non_finite_state():
    with pytest.raises(NonFiniteError):
        solve("smc", shipped("cubic_drift", payoff="X > 0"), steps=100, paths=1000)


def test_widening_keeps_the_mean_and_tames_an_unbounded_payoff():
    chain = chain_of(shipped("pages_call"), "exact", 1)
    plain, wide = (
        Tally(chain, Sobol(variance_scaled=w), Stream("wide")).extend(1 << 16) for w in (False, True)
    )
    assert abs(wide.mean[0] - reference("pages_call")) < 4 * wide.stderr[0]
    assert wide.variance[0] < plain.variance[0] / 100


def test_intervals_cover_although_the_scramblings_are_skewed():
    problem, value, seeds = shipped("rare_digital"), reference("rare_digital"), 150
    results = [solve("smc", problem, 1e-5, seed, scheme="exact", sampling="sobol") for seed in range(seeds)]
    assert np.mean([r.low <= value <= r.high for r in results]) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / seeds)


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
@pytest.mark.parametrize("keys", [{"payoff": "X > 7"}, {"payoff": 0, "source": "X > 7"}])
def test_an_unseen_event_never_gives_an_interval_of_no_width(sampling, keys):
    result = solve("smc", sde(["dX = dW"], {"X": 0}, **keys), steps=8, paths=4096, sampling=sampling)
    assert result.stderr > 0 and "may have been missed" in result.warnings[0]


def test_pairs_that_cancel_are_exact():
    result = solve("smc", sde(["dX = dW"], {"X": 0}, "X > 0"), steps=2, paths=4096, sampling="antithetic")
    assert (result.estimate, result.stderr, result.warnings) == (0.5, 0, ())


def test_a_jump_on_a_lattice_draws_a_warning():
    result = solve("smc", shipped("binary_option"), scheme="weak_euler", steps=10, paths=100)
    assert "lattice" in result.warnings[0]


@pytest.mark.parametrize("method", ["auto", "smc"])
@pytest.mark.parametrize(
    ("sigma", "payoff", "value"), [(1, "max(X(0), 2)", 2), (1, "Y > 0.5", 1), (0, "max(X - 1, 0)", 1)]
)
def test_a_value_that_no_noise_reaches_has_missed_no_event(method, sigma, payoff, value):
    problem = sde(["dX = dt + s dW", "dY = dt"], {"X": 1, "Y": 0}, payoff, parameters={"s": sigma})
    result = solve(method, problem, 0.01)
    assert (result.estimate, result.stderr, result.warnings) == (pytest.approx(value), 0, ())


def test_a_random_start_is_noise():
    result = solve("smc", sde(["dX = dt"], {"X": "normal(0, 1)"}, "X(0) > 7"), steps=1, paths=4096)
    assert result.stderr > 0 and "may have been missed" in result.warnings[0]
