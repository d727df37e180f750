"""The benchmark's hand-written steps do the same work as ours."""

import numpy as np
import pytest
from support import ROOT, chain_of, shipped

from vrcli.kernels.streams import Stream


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("paper1_5d", "weak_taylor2"), ("shifted_5d", "weak_taylor2"), ("heston", "euler"), ("basket", "euler")],
)
def test_the_same_noise_gives_the_same_values(name, scheme, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from bench.models import MODELS

    model, chain = MODELS[name], chain_of(shipped(name), scheme, 8)
    noise = chain.draw(Stream("benchmark"), 0, 64)
    state = model.state(np, 64)
    for z in noise[0]:
        state = model.step(np, state, z, 1 / 8)
    np.testing.assert_allclose(model.payoff(np, state), chain(noise)[0], rtol=0, atol=1e-10)


def test_the_step_benchmark_rejects_wrong_answers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from bench.cases import reference
    from bench.steps import PROBLEMS, is_right

    for problem in PROBLEMS:
        truth = reference(problem)
        assert is_right(problem, truth, abs(truth) / 100)
        assert not is_right(problem, 1.1 * truth, abs(truth) / 100)
        assert not is_right(problem, 0, abs(truth))
