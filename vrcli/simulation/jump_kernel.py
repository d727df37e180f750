"""A step with jumps is cut at each path's own jump times (Platen and Bruti-Liberati, 2010, chapter 13).

A jump comes when the integral of the total rate has used up an exponential variable, and belongs to each
event in proportion to its rate. Between jumps the path takes the scheme's step, on the Brownian bridge of the
grid's increment. With no drift and no noise this is the direct method of Gillespie (1977).

The wait is forecast from the rate and its slope at the start of a piece, and the integral is then advanced by
the trapezoidal rule. The mean error in a jump's time is then O(h²), which keeps weak order 2.

A piece also ends at the boundary of an event that changes a rate, so that the rate sees the `set` at once.
The wait for a jump and the Brownian bridge have no memory, so the next piece takes what is left of each.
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
from vrcli.simulation.crossing import MAY_CUT
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.jump_noise import JumpNoise
from vrcli.symbolic.algebra import depends, substitute_all
from vrcli.symbolic.functions import ONE, TIME, ZERO, Expr, Symbol, where

# No piece is shorter than this share of its step, since schemes divide by its length. A rate that would need
# shorter ones has exploded, and one that is negative by less than this over a step is a rounded zero.
RESOLUTION = 1e-13
# A step is cut at no more than this many crossings, since a ball that comes to rest has infinitely many. Any
# further one is found at the end of its piece, and counts as bias.
_MOST_CUTS = 8


class Clock(NamedTuple):
    """These rows follow a path's state, and are followed by what is left of each Brownian increment.

    `steps` and `jumps` are the numbers completed, as the bits of integers. `elapsed` is the time since the
    grid's step began, and `hazard` the integral of the rate that is left until the next jump.
    """

    steps: Vec
    jumps: Vec
    elapsed: Vec
    hazard: Vec


class CutCounters(NamedTuple):
    """These rows come last, where crossings can cut a step.

    `in_step` is the number of cuts since the grid's step began. `pieces` is the number of pieces that have
    had noise of their own, as the bits of an integer.
    """

    in_step: Vec
    pieces: Vec


PIECES_ROW = -1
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
    cut_rows = len(CutCounters._fields) if dynamics.jumps and dynamics.jumps.cut else 0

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
        cuts = CutCounters(*increments[motions:]) if cut_rows else None
        return _Piece(dynamics, inputs, variables, clock, increments[:motions], cuts).taken(position)

    sizes = [rows + CLOCK_ROWS + motions + cut_rows, *(len(group.symbols) for group in groups), 1, leading]
    return trace_kernel(body, sizes, [len(parameters), len(dynamics.table)])


class _Piece:
    """This traces the move of each path to its next jump, or to the end of the step if that comes first.

    `on_grid` has the inputs of a whole step, and `inputs` those of the piece.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        on_grid: dict[Symbol, Vec],
        noise: JumpNoise,
        clock: Clock,
        kept: list[Vec],
        cuts: CutCounters | None,
    ) -> None:
        assert dynamics.jumps
        self.dynamics, self.events, self.noise = dynamics, dynamics.jumps, noise
        self.on_grid, self.clock, self.kept, self.cuts = on_grid, clock, kept, cuts
        self.inputs = on_grid | {TIME: on_grid[TIME] + clock.elapsed}
        self.places = itertools.count(_CHOICE + 1 if len(self.events.rates) > 1 else _CHOICE)
        self.rates = _lowered(self.events.rates, self.inputs)
        self.total = sum(self.rates[1:], self.rates[0])
        self.shortest = on_grid[STEP] * RESOLUTION
        self.left = maths.at_least(on_grid[STEP] - clock.elapsed, self.shortest)
        self.slope: Vec | None = None
        if self.events.slope != 0:
            # The forecast rate must not fall below zero within the step.
            (slope,) = _lowered([self.events.slope], self.inputs)
            self.slope = maths.at_least(slope, -self.total / self.left)

    def taken(self, position: Position) -> list[Vec]:
        """Returns the rows after the move. A path that has finished the step, or has a fault, is kept."""
        clock = self.clock
        forecast = self.total if self.slope is None else muladd(self.slope, 0.5 * self.left, self.total)
        is_due = clock.steps.bits().compare("sle", position.step)
        is_faulty = is_due & self._is_faulty()
        self.moves = is_due ^ is_faulty
        self.jumps = self.moves & (forecast > 0.0) & (clock.hazard < forecast * self.left)
        self.goes_on = self.has_own_noise = self.jumps
        self.has_begun = clock.elapsed > 0.0
        if self.cuts:
            was_cut = self.cuts.in_step > 0.0
            self.has_own_noise, self.has_begun = self.jumps | was_cut, self.has_begun | was_cut
        # An exact scheme takes long steps, so most vectors have a jump in each. No crossing can be foreseen.
        if self.dynamics.is_exact or self.cuts:
            rows = self._cut_step()
        else:
            rows = branched(self.jumps | is_faulty | self.has_begun, self._cut_step, self._whole_step)
        position.repeat_while(self.goes_on, unless=is_faulty)
        return rows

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
        inputs[STEP] = length = select(jumps, self._wait(), self.left)
        if depends(sp.Tuple(*self.dynamics.updates), [ROOT_STEP]):
            inputs[ROOT_STEP] = sqrt(length)
        for mark in self.events.marks:
            inputs[mark] = self._variable("gaussian", next(self.places))
        increments = self._split_noise(length)
        cuts: Sequence[Vec] = ()
        if self.cuts:
            length, increments, cuts = self._up_to_a_crossing(self.cuts, length, increments)
        jumps, goes_on = self.jumps, self.goes_on
        for date in self.events.dates:
            inputs[date] = select(goes_on, 0.0, inputs[date])
        mean_rate, rates = self._rates_over(inputs)
        self._choose(rates)
        plainly = {where(fires, ONE, ZERO): fires for fires in self.events.fires}
        updates = _lowered(substitute_all(self.dynamics.updates, plainly), inputs)

        fresh = self._variable("exponential", _WAIT, later=1)
        after = Clock(
            steps=(clock.steps.bits() + (moves ^ goes_on).cast("zext", "i64")).as_float(),
            jumps=(clock.jumps.bits() + jumps.cast("zext", "i64")).as_float(),
            elapsed=select(goes_on, clock.elapsed + length, select(moves, 0.0, clock.elapsed)),
            hazard=select(jumps, fresh, select(moves, clock.hazard - mean_rate * length, clock.hazard)),
        )
        state = [select(moves, new, inputs[x]) for x, new in zip(self.dynamics.state, updates, strict=True)]
        return [*state, *after, *increments, *cuts]

    def _wait(self) -> Vec:
        """Returns the time in which the forecast rate uses up the hazard, or the least if it is overdue."""
        hazard, mean_rate = self.clock.hazard, self.total
        if self.slope is not None:
            square = muladd(self.slope, 2.0 * hazard, self.total * self.total)
            mean_rate = 0.5 * (self.total + sqrt(maths.at_least(square, 0.0)))
        return select(hazard > 0.0, maths.at_least(hazard / mean_rate, self.shortest), self.shortest)

    def _up_to_a_crossing(
        self, cuts: CutCounters, length: Vec, rest: list[Vec]
    ) -> tuple[Vec, list[Vec], CutCounters]:
        """Ends the piece at its first crossing, if it has one, and calls off its jump there.

        Returns the piece's length, what is then left of each increment, and the new counts.
        """
        cut, inputs = self.events.cut, self.inputs
        assert cut
        inputs[MAY_CUT] = Indicator.of(cuts.in_step < _MOST_CUTS)
        happens, share, *used = _lowered([cut.happens, cut.share, *cut.brownian], inputs)
        is_cut = self.moves & (happens > 0.0)
        self.goes_on = self.jumps | is_cut
        self.jumps = self.goes_on ^ is_cut
        length = select(is_cut, share * length, length)
        scale = 1.0 / sqrt(maths.at_least(self.left - length, self.shortest))
        rest = [
            select(is_cut, (whole * sqrt(self.left) - part) * scale, usual)
            for whole, part, usual in zip(self._increments_left(), used, rest, strict=True)
        ]
        in_step = select(is_cut, cuts.in_step + 1.0, select(self.moves ^ self.goes_on, 0.0, cuts.in_step))
        pieces = cuts.pieces.bits() + (self.moves & self.has_own_noise).cast("zext", "i64")
        return length, rest, CutCounters(in_step, pieces.as_float())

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

    def _own_variable(self, distribution: str) -> Vec:
        """Returns a further variable of the piece. Between two jumps, crossings can make many pieces."""
        place = next(self.places)
        if not self.cuts:
            return self._variable(distribution, place)
        by_piece = JumpNoise([], 0, split_mix(self.noise.seed ^ 1), self.cuts.pieces.bits())
        usual = self.left.like(1 / (2 + place))
        return rarely(self.has_own_noise, lambda: by_piece.variable(distribution, place), usual)

    def _increments_left(self) -> list[Vec]:
        """Returns the Brownian increments from the piece's start to the step's end, scaled to variance 1."""
        pairs = zip(self.kept, self.dynamics.increments.symbols, strict=True)
        return [select(self.has_begun, remainder, self.on_grid[y]) for remainder, y in pairs]

    def _split_noise(self, length: Vec) -> list[Vec]:
        """Gives the piece its noise, and returns what is left of each increment, scaled to variance 1.

        A piece that ends on the grid takes the grid's variables, unless a cut has used them up.
        """
        inputs, left, rest = self.inputs, self.left, []
        increments, *others = self.dynamics.noise
        for y, whole in zip(increments.symbols, self._increments_left(), strict=True):
            one = length.like(1.0)
            share = rarely(self.jumps, lambda: sqrt(maths.at_most(length / left, 1.0)), one)
            other = rarely(self.jumps, lambda: sqrt(maths.at_least(1.0 - length / left, 0.0)), one.like(0.0))
            bridge = self._own_variable("gaussian")
            inputs[y] = muladd(whole, share, bridge * other)
            rest.append(whole * other - bridge * share)
        for law, symbols in others:
            for y in symbols if law != JUMP_SEED else ():
                inputs[y] = select(self.has_own_noise, self._own_variable(law.distribution), inputs[y])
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
