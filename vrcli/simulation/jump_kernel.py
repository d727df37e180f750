"""A step with jumps is cut at each path's own jump times (Platen and Bruti-Liberati, 2010, chapter 13).

A jump comes when the integral of the total rate has used up an exponential variable, and belongs to each
event in proportion to its rate. Between jumps the path takes the scheme's step, on the Brownian bridge of the
grid's increment. With no drift and no noise this is the direct method of Gillespie (1977).

The wait is forecast from the rate at the start of a piece, and the integral is then advanced by the
trapezoidal rule. A jump's time is so wrong by O(h²) in the mean, which keeps weak order 2.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from vrcli import limits
from vrcli.kernels import Kernel, maths, trace_kernel
from vrcli.kernels.kernel import Position
from vrcli.kernels.lowering import lowered
from vrcli.kernels.streams import split_mix
from vrcli.kernels.vectors import Indicator, Vec, branched, muladd, rarely, select, sqrt
from vrcli.meter import derived
from vrcli.schemes import ROOT_STEP, STEP
from vrcli.schemes.draw_laws import JUMP_SEED
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.jump_noise import JumpNoise
from vrcli.symbolic.algebra import depends, substitute_all
from vrcli.symbolic.functions import ONE, TIME, ZERO, Expr, Symbol, where

# No piece is shorter than this share of its step, since schemes divide by its length. A rate that would need
# shorter ones has exploded, and one that is negative by less than this over a step is a rounded zero.
RESOLUTION = 1e-13


class Clock(NamedTuple):
    """These rows follow a path's state, and are followed by what is left of each Brownian increment.

    `steps` and `jumps` are the numbers completed, as the bits of integers. `elapsed` is the time since the
    grid's step began, and `hazard` the integral of the rate that is left until the next jump.
    """

    steps: Vec
    jumps: Vec
    elapsed: Vec
    hazard: Vec


CLOCK_ROWS = len(Clock._fields)
STEPS_ROW, JUMPS_ROW, ELAPSED_ROW, HAZARD_ROW = range(CLOCK_ROWS)
# These are the places of a jump's variables. Its marks follow, and then the scheme's noise.
_WAIT, _CHOICE = 0, 1


@derived
def starting_kernel(per_jump: int, leading: int) -> Kernel:
    """Returns the kernel that takes a drawn seed and the first jumps' variables.

    It gives the hashed seed and the first hazard.
    """

    def body(_: Position, drawn: list[Vec], gaussians: list[Vec]) -> list[Vec]:
        seed = split_mix(drawn[0].bits())
        return [
            seed.as_float(),
            JumpNoise(gaussians, per_jump, seed, seed & 0).variable("exponential", _WAIT),
        ]

    return trace_kernel(body, [1, leading])


@derived
def jump_kernel(dynamics: Dynamics, parameters: tuple[Symbol, ...], leading: int) -> Kernel:
    """Returns the kernel of whole steps.

    It takes the state with its clock, the noise of the steps, a seed, the first jumps' variables, the
    parameters and the table.
    """
    rows, motions = len(dynamics.state), len(dynamics.increments.symbols)
    groups = [group for group in dynamics.noise if group.law != JUMP_SEED]

    def body(position: Position, carried: list[Vec], *arrays: list[Vec]) -> list[Vec]:
        *noise, (seed,), gaussians, values, table = arrays
        symbols = (
            *dynamics.state,
            *(y for group in groups for y in group.symbols),
            *parameters,
            *dynamics.table,
        )
        inputs = dict(zip(symbols, itertools.chain(carried[:rows], *noise, values, table), strict=True))
        clock, increments = Clock(*carried[rows : rows + CLOCK_ROWS]), carried[rows + CLOCK_ROWS :]
        assert dynamics.jumps
        variables = JumpNoise(gaussians, dynamics.jumps.variables, seed.bits(), clock.jumps.bits())
        return _Piece(dynamics, inputs, variables, clock, increments).taken(position)

    sizes = [rows + CLOCK_ROWS + motions, *(len(group.symbols) for group in groups), 1, leading]
    return trace_kernel(body, sizes, [len(parameters), len(dynamics.table)])


class _Piece:
    """This traces the move of each path to its next jump, or to the end of the step if that comes first.

    `on_grid` has the inputs of a whole step, and `inputs` those of the piece.
    """

    def __init__(
        self, dynamics: Dynamics, on_grid: dict[Symbol, Vec], noise: JumpNoise, clock: Clock, kept: list[Vec]
    ) -> None:
        assert dynamics.jumps
        self.dynamics, self.events, self.noise = dynamics, dynamics.jumps, noise
        self.on_grid, self.clock, self.kept = on_grid, clock, kept
        self.inputs = on_grid | {TIME: on_grid[TIME] + clock.elapsed}
        self.places = itertools.count(_CHOICE + 1 if len(self.events.rates) > 1 else _CHOICE)
        self.rates = _lowered(self.events.rates, self.inputs)
        self.total = sum(self.rates[1:], self.rates[0])
        self.shortest = on_grid[STEP] * RESOLUTION
        self.left = maths.at_least(on_grid[STEP] - clock.elapsed, self.shortest)

    def taken(self, position: Position) -> list[Vec]:
        """Returns the rows after the move. A path that has finished the step, or has a fault, is kept."""
        clock, total = self.clock, self.total
        is_due = clock.steps.bits().compare("sle", position.step)
        is_faulty = is_due & self._is_faulty()
        self.moves = is_due ^ is_faulty
        self.jumps = self.moves & (total > 0.0) & (clock.hazard < total * self.left)
        position.repeat_while(self.jumps, unless=is_faulty)
        if self.dynamics.is_exact:
            # An exact scheme takes long steps, so most vectors have a jump in each.
            return self._cut_step()
        return branched(self.jumps | is_faulty | (clock.elapsed > 0.0), self._cut_step, self._whole_step)

    def _whole_step(self) -> list[Vec]:
        """With no jump in it, a step has one length for all paths, and its coefficients are found once."""
        clock, inputs = self.clock, self.on_grid
        updates = substitute_all(self.dynamics.updates, dict.fromkeys(self.events.fires, ZERO))
        marks = dict.fromkeys(self.events.marks, self.total.like(0.0))
        mean_rate, _ = self._rates_over(inputs)
        after = clock._replace(
            steps=(clock.steps.bits() + 1).as_float(), hazard=clock.hazard - mean_rate * inputs[STEP]
        )
        return [*_lowered(updates, inputs | marks), *after, *self.kept]

    def _cut_step(self) -> list[Vec]:
        clock, inputs, jumps, moves = self.clock, self.inputs, self.jumps, self.moves
        wait = maths.at_least(clock.hazard / self.total, self.shortest)
        inputs[STEP] = length = select(jumps, wait, self.left)
        if depends(sp.Tuple(*self.dynamics.updates), [ROOT_STEP]):
            inputs[ROOT_STEP] = sqrt(length)
        for date in self.events.dates:
            inputs[date] = select(jumps, 0.0, inputs[date])
        for mark in self.events.marks:
            inputs[mark] = self._variable("gaussian", next(self.places))
        increments = self._split_noise(self.kept, clock.elapsed, length, self.left)
        mean_rate, rates = self._rates_over(inputs)
        self._choose(rates)
        plainly = {where(fires, ONE, ZERO): fires for fires in self.events.fires}
        updates = _lowered(substitute_all(self.dynamics.updates, plainly), inputs)

        fresh = self._variable("exponential", _WAIT, later=1)
        after = Clock(
            steps=(clock.steps.bits() + (moves ^ jumps).cast("zext", "i64")).as_float(),
            jumps=(clock.jumps.bits() + jumps.cast("zext", "i64")).as_float(),
            elapsed=select(jumps, clock.elapsed + length, select(moves, 0.0, clock.elapsed)),
            hazard=select(jumps, fresh, select(moves, clock.hazard - mean_rate * length, clock.hazard)),
        )
        state = [select(moves, new, inputs[x]) for x, new in zip(self.dynamics.state, updates, strict=True)]
        return [*state, *after, *increments]

    def _rates_over(self, inputs: dict[Symbol, Vec]) -> tuple[Vec, list[Vec]]:
        """Returns the mean of the total rate over a piece, and each event's rate at its end."""
        if not self.events.rates_at_end:
            return self.total, self.rates
        rates = [maths.at_least(rate, 0.0) for rate in _lowered(self.events.rates_at_end, inputs)]
        return 0.5 * sum(rates, self.total), rates

    def _is_faulty(self) -> Vec:
        step = self.on_grid[STEP]
        is_faulty = (self.clock.jumps.bits() > limits.JUMPS) | (self.total > 1 / RESOLUTION / step)
        for rate in self.rates:
            is_faulty = is_faulty | rate.compare("ult", -RESOLUTION / step)
        return is_faulty

    def _variable(self, distribution: str, place: int, later: int = 0) -> Vec:
        """Returns a variable of the jump, which is arbitrary but finite on a path that does not jump."""

        def drawn() -> Vec:
            return self.noise.variable(distribution, place, later)

        if not self.dynamics.increments.symbols:
            return drawn()
        # Most steps of a diffusion have no jump. `rarely` tells its uses apart by their usual values.
        return rarely(self.jumps, drawn, self.jumps.program.constant(1 / (2 + place)))

    def _split_noise(self, kept: list[Vec], elapsed: Vec, length: Vec, left: Vec) -> list[Vec]:
        """Gives the piece its noise, and returns what is left of each increment, scaled to variance 1.

        A piece that ends on the grid takes the grid's variables, and one that ends in a jump takes its own.
        """
        inputs, rest = self.inputs, []
        increments, *others = self.dynamics.noise
        for y, remainder in zip(increments.symbols, kept, strict=True):
            one = length.like(1.0)
            share = rarely(self.jumps, lambda: sqrt(maths.at_most(length / left, 1.0)), one)
            other = rarely(self.jumps, lambda: sqrt(maths.at_least(1.0 - length / left, 0.0)), one.like(0.0))
            whole = select(elapsed > 0.0, remainder, inputs[y])
            bridge = self._variable("gaussian", next(self.places))
            inputs[y] = muladd(whole, share, bridge * other)
            rest.append(whole * other - bridge * share)
        for law, symbols in others:
            for y in symbols if law != JUMP_SEED else ():
                inputs[y] = select(self.jumps, self._variable(law.distribution, next(self.places)), inputs[y])
        return rest

    def _choose(self, rates: list[Vec]) -> None:
        """Sets the symbol of the one event that fires to 1, and those of the others to 0."""
        sums = list(itertools.accumulate(rates))
        point = sums[-1] * self._variable("uniform", _CHOICE) if len(rates) > 1 else sums[-1].like(0.0)
        earlier = None
        for fires, reach in zip(self.events.fires, sums, strict=True):
            so_far = self.jumps & (point < reach)
            self.inputs[fires] = Indicator.of(so_far if earlier is None else (so_far | earlier) ^ earlier)
            earlier = so_far if earlier is None else so_far | earlier


def _lowered(exprs: Sequence[Expr], inputs: dict[Symbol, Vec]) -> list[Vec]:
    return list(lowered(dict(enumerate(exprs)), inputs).values())
