"""The time that a peer needs for a gradient, projected from its measured variance, bias and speed."""

import math
from typing import NamedTuple

import numpy as np

from bench.harness import Task

NOTE = """\
CPU seconds on one core, compilation left out on both sides. The accuracy is the largest relative RMSE of \
any of vrmc's derivatives over the seeds, and a peer must bring each derivative within it. vrmc's mean \
time also covers the value to ε, the pilots and the intervals. A lead below 1 is a loss.

A peer's time is projected. It runs on ever finer grids, or narrower smoothings, where independent runs \
give its bias, its deviation and its speed. The deviation falls as paths^−½ on random points, and on \
Sobol points at a rate that is fitted from two sizes. It gets the setting and the paths, at least 1,024, \
that reach the accuracy soonest. Nothing is charged for finding them, or for an error bar. Doubt favours \
the peer: a measured bias is reduced by two standard errors, and one too small to see is taken to fall \
from that of the setting before at the method's order."""

_FEWEST_PATHS, _SIZE_RATIO = 1024, 16


class Engine(NamedTuple):
    """Its factory takes the problem, a setting and the `variant`. Each setting halves the step or width."""

    package: str
    name: str
    factory: str
    settings: tuple
    unit: str
    order: int
    is_sobol: bool
    variant: tuple = ()
    repetitions: int = 12
    runs_paid: int = 12
    """The runs' worth of time that the repetitions take together."""


class Projected(NamedTuple):
    """`seconds` is infinite if the bias of every setting is too large."""

    seconds: float
    setting: float
    paths: float
    rate: float


class _Measured(NamedTuple):
    """`deviation` and `error` are relative, by derivative."""

    paths: int
    seconds: float
    deviation: np.ndarray
    error: np.ndarray
    least_seconds: float
    rate: float


def _measured(process, engine, task, truth, seconds):
    def relative_errors(paths):
        runs = [process.time(task, paths, seed) for seed in range(engine.repetitions)]
        errors = np.array([[run.answer[name] / value - 1 for name, value in truth.items()] for run in runs])
        return errors, min(run.seconds for run in runs)

    least = min(process.time(task, _FEWEST_PATHS, 0).seconds for _ in range(3))
    probe = process.time(task, 8 * _FEWEST_PATHS, 0).seconds / (8 * _FEWEST_PATHS)
    paths = max(2 ** round(math.log2(seconds / engine.runs_paid / probe)), _SIZE_RATIO * _FEWEST_PATHS)
    errors, quickest = relative_errors(paths)
    deviation, rate = errors.std(axis=0, ddof=1), 0.5
    if engine.is_sobol:
        smaller = relative_errors(paths // _SIZE_RATIO)[0].std(axis=0, ddof=1)
        rate = math.log(smaller.max() / deviation.max(), _SIZE_RATIO)
    return _Measured(paths, quickest, deviation, errors.mean(axis=0), least, rate)


def projection(process, engine, problem, truth, accuracy, seconds):
    """Returns the engine's best setting for that relative accuracy. Each is measured for about `seconds`."""
    measured, biases, bias = {}, {}, np.zeros(len(truth))
    for setting in engine.settings:
        task = Task(engine.factory, (problem, setting, *engine.variant))
        measured[setting] = own = _measured(process, engine, task, truth, seconds)
        doubt = 2 * own.deviation / math.sqrt(engine.repetitions)
        bias = np.maximum(abs(own.error) - doubt, np.minimum(bias / 2**engine.order, abs(own.error) + doubt))
        biases[setting] = bias
        # With a bias this small, a finer setting could only cost more.
        if bias.max() < accuracy / 2:
            break
    rate = float(np.clip(np.mean([own.rate for own in measured.values()]), 0.5, 1))
    projections = [Projected(math.inf, setting, math.inf, rate)]
    for setting, own in measured.items():
        if biases[setting].max() < accuracy:
            growth = float((own.deviation / np.sqrt(accuracy**2 - biases[setting] ** 2)).max() ** (1 / rate))
            time, paths = max(own.seconds * growth, own.least_seconds), max(own.paths * growth, _FEWEST_PATHS)
            projections.append(Projected(time, setting, paths, rate))
    return min(projections)
