"""One run of vrmc on a generated problem, and the verdict on it. No other module here imports vrmc."""

import math
import warnings
from typing import NamedTuple

import vrcli

WRONG_BEYOND, RIGHT_WITHIN = 4, 2
"""These are errors in units of ε."""
# A reference is sharp if its uncertainty is below this share of the interval's half-width.
_SHARP = 0.1


class Output(NamedTuple):
    """This is vrmc's answer for one output, beside the reference."""

    name: str
    estimate: float
    low: float
    high: float
    truth: float
    uncertainty: float

    @property
    def is_sharp(self):
        return self.uncertainty <= _SHARP * (self.high - self.low) / 2

    @property
    def is_covered(self):
        return self.low <= self.truth <= self.high

    @property
    def is_consistent(self):
        """It is so if the interval covers once the reference's own 95% error is added to it in quadrature."""
        reach = self.high - self.estimate if self.truth > self.estimate else self.estimate - self.low
        return abs(self.truth - self.estimate) <= math.hypot(reach, 1.96 * self.uncertainty)


class Trial(NamedTuple):
    """`messages` are the warnings, or the cause if there is a `failure`."""

    epsilon: float
    outputs: tuple = ()
    messages: tuple = ()
    failure: str = ""

    @property
    def errors(self):
        return [(output.estimate - output.truth) / self.epsilon for output in self.outputs]

    @property
    def verdict(self):
        if self.failure:
            return self.failure
        if not all(abs(error) <= WRONG_BEYOND for error in self.errors):
            return "wrong, warned" if self.messages else "wrong"
        if not self.messages:
            return "right"
        is_close = max(map(abs, self.errors)) <= RIGHT_WITHIN
        return (
            "false warning" if is_close and all(output.is_consistent for output in self.outputs) else "warned"
        )


def tried(config, references, epsilon, method="auto"):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            answer = vrcli.estimate(config, epsilon, method=method, workers=1, quiet=True)
    except (vrcli.ConfigError, vrcli.RunError) as error:
        return Trial(epsilon, messages=(str(error),), failure="refused")
    outputs = [
        Output(name, float(own.estimate), float(own.low), float(own.high), known.value, known.uncertainty)
        for name, known in references.items()
        for own in [answer.outputs[name]]
    ]
    return Trial(epsilon, tuple(outputs), tuple(answer.warnings))
