import pytest
from support import chain_of, sde, shipped, solve, within

from vrcli.estimators import Run
from vrcli.estimators.control.refined import RefinedControlVariate
from vrcli.kernels.streams import Stream
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally


def test_it_beats_trcv_by_far_on_the_same_training_paths():
    sizes = {"scheme": "weak_taylor2", "steps": 8, "training_paths": 10_000, "paths": 20_000}
    refined, direct = (solve(method, shipped("paper1_5d"), **sizes) for method in ("refined_cv", "trcv"))
    assert within(refined, 0.002240390174)
    assert refined.variance < min(direct.variance / 20, 1)


@pytest.mark.parametrize(("name", "gain"), [("shifted_5d", 200), ("heston", 200), ("cir_bond", 20)])
def test_it_agrees_with_smc_on_gaussian_steps(name, gain):
    refined = solve("refined_cv", shipped(name), steps=16, training_paths=10_000, paths=20_000)
    plain = solve("smc", shipped(name), steps=16, paths=1 << 17, sampling="sobol")
    assert within(refined, plain.estimate, slack=4 * plain.stderr)
    assert refined.variance < solve("smc", shipped(name), steps=16, paths=20_000).variance / gain


def test_terms_that_do_not_pay_are_dropped():
    problem = sde(["dX[i] = dW[i] for i in 1..4"], {"X": 0}, "sin(X[1])")
    result = solve("refined_cv", problem, steps=8, training_paths=4000, paths=4000)
    assert result.settings["terms"] <= 2


@pytest.mark.parametrize("training_paths", [1, 50, 2000])
def test_little_training_on_a_stiff_start_does_no_harm(training_paths):
    sizes = {"steps": 1024, "paths": 4000}
    refined = solve("refined_cv", shipped("cubic_drift"), training_paths=training_paths, **sizes)
    assert refined.variance < 1.5 * solve("smc", shipped("cubic_drift"), **sizes).variance
    assert within(refined, 0.477989, slack=2e-3)


def test_a_fit_serves_on_a_finer_grid():
    coarse, fine = (chain_of(shipped("cir_bond"), "euler", steps) for steps in (32, 256))
    run = Run(coarse.problem, None, Stream("finer"))
    sampler = RefinedControlVariate(training_paths=4096).prepare(run, coarse).sampler.on_finer(fine)
    plain, controlled = (Tally(each, Sampling(), Stream("test")).extend(20_000) for each in (fine, sampler))
    assert abs(controlled.mean[0] - plain.mean[0]) < 4 * plain.stderr[0]
    assert controlled.variance[0] < plain.variance[0] / 50
