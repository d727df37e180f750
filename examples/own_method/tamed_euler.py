"""A scheme in one file: vrmc convergence double_well.yaml --plugin tamed_euler.py"""

import sympy as sp

from vrcli.schemes import GAUSSIAN, ROOT_STEP, STEP, Scheme, Step, increments


def tamed_step(model, law):
    """X + μh/(1 + h|μ|) + σΔW (Hutzenthaler, Jentzen and Kloeden, 2012).

    The drift moves a path by less than 1 in a step, so the moments stay bounded where Euler's explode.
    """
    noise, y = increments(model, law)  # y[k] is ΔW_k/√h
    size = sp.sqrt(sum(mu**2 for mu in model.drift))
    updates = [
        x + mu * STEP / (1 + STEP * size) + ROOT_STEP * sum(s * y[k] for k, s in enumerate(sigma))
        for x, mu, sigma in zip(model.states, model.drift, model.diffusion, strict=True)
    ]
    return Step(updates, [noise])


TAMED_EULER = Scheme("tamed_euler", "Euler with a tamed drift", GAUSSIAN, weak_order=1, derive=tamed_step)
