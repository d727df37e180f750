"""The paths of a chain with jumps go through its steps here, each on a clock of its own."""

from collections.abc import Sequence

import numpy as np

from vrcli import limits
from vrcli.errors import NonFiniteError, RateError, UnstableRateError
from vrcli.kernels import Array, empty
from vrcli.meter import charge
from vrcli.problem import TIME
from vrcli.schemes import STEP
from vrcli.schemes.draw_laws import JUMP_SEED
from vrcli.simulation import jump_kernel as clock
from vrcli.simulation.survivors import Runner
from vrcli.simulation.undefined_sets import require_defined_sets
from vrcli.symbolic.algebra import evaluate

# The counted cost takes a vector to have this many paths, so that it is the same on every processor.
_SHARING = 8
# A rate that is too high within this share of its step from the start has not had the time to explode.
_AT_ONCE = 1e-6


class StepTooLong(RateError):
    """The waits between jumps are lost in the rounding of a step that is very much longer."""


class JumpSteps:
    """This is a run of consecutive steps from `state`, whose jumps are independent of all earlier ones.

    That is sound because the wait for a jump has no memory, and it keeps the clock out of the chain's state.
    """

    def __init__(self, chain: Runner, state: Array, noise: Sequence[Array], first_step: int) -> None:
        dynamics, (rows, width) = chain.dynamics, state.shape
        assert dynamics.jumps
        self.chain, self.events = chain, dynamics.jumps
        self.table = chain.table[first_step : first_step + len(noise[0])]
        by_step = list(zip(dynamics.noise, noise, strict=False))
        self.noise = [tile for group, tile in by_step if group.law != JUMP_SEED]
        (drawn,) = (tile[0] for group, tile in by_step if group.law == JUMP_SEED)
        self.leading = empty(0, width)
        if first_step == 0 and len(noise) > len(by_step):
            self.leading = noise[-1][0, len(dynamics.start_draws) :]
        self.kernel = clock.jump_kernel(dynamics, chain.problem.model.parameters, len(self.leading))

        self.carried = empty(self.kernel.outputs, width)
        self.state, self.clock = self.carried[:rows], self.carried[rows:]
        self.state[:], self.clock[:] = state, 0.0
        started = clock.starting_kernel(self.events.variables, len(self.leading))(drawn, self.leading)
        self.seed, self.clock[clock.HAZARD_ROW] = started[:1], started[1]

    def take(self, steps: slice = slice(None)) -> Array:
        """Returns the state after these steps of the run, which must follow those already taken."""
        table, noise = self.table[steps], [tile[steps] for tile in self.noise]
        self.clock[clock.STEPS_ROW] = 0.0
        repeats = self._count(clock.PIECES_ROW if self.events.cut else clock.JUMPS_ROW)
        before = repeats.copy()
        self.kernel(
            self.carried, *noise, self.seed, self.leading, self.chain.parameters, table, out=self.carried
        )
        if self._count(clock.STEPS_ROW).min() < len(table):
            raise self._fault(table)
        self._charge(repeats - before, len(table))
        return self.state

    def _count(self, row: int) -> np.ndarray:
        count: np.ndarray = self.clock[row].view(np.int64)
        return count

    def _charge(self, jumps: np.ndarray, steps: int) -> None:
        """Paths that share a vector repeat a step as often as the one with the most jumps in it.

        The largest of their Poisson counts is about the mean plus two standard deviations. The kernel's
        special branch takes each repeat, and the first piece of each step that has any.
        """
        mean, kernel = float(jumps.mean()), self.kernel
        repeats = min(_SHARING * mean, mean + 2 * np.sqrt(steps * mean))
        charge((kernel.cost * repeats + kernel.special_cost * (repeats + min(repeats, steps))) * len(jumps))

    def _fault(self, table: Array) -> Exception:
        """Finds the path at which the kernel stopped, and what is wrong with its rates."""
        chain, done = self.chain, self._count(clock.STEPS_ROW)
        if chain.dynamics.scheme.weak_order == np.inf:
            require_defined_sets(chain.dynamics.model, self.state)
        for path in np.flatnonzero(done < len(table)):
            if not np.isfinite(self.state[:, path]).all():
                return NonFiniteError(1, len(done))
            point = {
                **chain.problem.scope.values,
                **dict(zip(chain.dynamics.table, table[done[path]], strict=True)),
                **dict(zip(chain.dynamics.state, self.state[:, path], strict=True)),
            }
            point[TIME] += self.clock[clock.ELAPSED_ROW, path]
            rates = np.array([evaluate(rate, point) for rate in self.events.rates])
            if found := _complaint(rates, point[STEP], self._count(clock.JUMPS_ROW)[path]):
                event, cause, fix = found
                if _is_unresolved(rates, point[STEP]) and point[TIME] < _AT_ONCE * point[STEP]:
                    cause = f"the rate {rates[event]:.3g} is too high for steps of length {point[STEP]:.3g}"
                    return StepTooLong(cause, "Bound it, or shorten the horizon.", self.events.keys[event])
                kind = RateError if chain.dynamics.is_exact else UnstableRateError
                return kind(f"{cause} at t = {point[TIME]:.6g}", fix, key=self.events.keys[event])
        return NonFiniteError(1, len(done))


def _is_unresolved(rates: Array, step: float) -> bool:
    return bool(rates.sum() * step * clock.RESOLUTION > 1 / 2)


def _complaint(rates: Array, step: float, jumps: int) -> tuple[int, str, str] | None:
    """Returns the event whose rate stopped a path, the cause and a fix, or None if the path is sound."""
    # The kernel rounds differently, so these tests are a little wider than its own.
    for event, rate in enumerate(rates):
        if np.isnan(rate):
            fix = "Keep a divisor away from 0, and what is under a root or a logarithm positive."
            return event, "the rate is not a real number", fix
        if rate * step < -clock.RESOLUTION / 2:
            return event, f"the rate is negative ({rate:.3g})", "If it should be 0 there, write max(…, 0)."
    fastest = int(np.argmax(rates))
    if jumps > limits.JUMPS:
        cause = f"a path is over the limit of {limits.JUMPS:,} jumps, with a rate of {rates[fastest]:.3g}"
        return (
            fastest,
            cause,
            "If the rate explodes, bound it. Jumps so frequent are better written as a diffusion.",
        )
    if _is_unresolved(rates, step):
        return fastest, f"the rate explodes: it is {rates[fastest]:.3g}", "Bound it, or stop the path sooner."
    return None
