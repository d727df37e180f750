"""A backward sweep runs an adjoint recursion along a chain, with checkpoints in place of a stored path.

The forward pass keeps only the state at the start of each segment. The backward pass takes the segments in
reverse, simulates each again from its checkpoint, and carries the adjoints through it. So each step is
simulated at most twice, and memory holds one segment and the checkpoints.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from vrcli.adjoint.recursions import PATH_VALUE, AdjointRecursion
from vrcli.adjoint.segments import noise_of, segments
from vrcli.adjoint.tape import Tape, tape_for
from vrcli.kernels import Array, empty
from vrcli.simulation.chain import Chain
from vrcli.simulation.named_kernel import NamedKernel

# A shorter segment would spend its time on calling kernels, and would need nearly as many checkpoints as
# steps.
_SHORTEST_SEGMENT = 8


class Segment(NamedTuple):
    """`states` and `adjoints` are (time, variable, path), from the start of `steps` to their end.

    `adjoints` has only the first of those times unless the sweep records them. `path_value` is (1, path).
    """

    steps: slice
    states: Array
    adjoints: Array
    path_value: Array


class Recording(NamedTuple):
    """`states` and `taped` are (time, variable, path), from the start of `steps` to their end."""

    steps: slice
    states: Array
    taped: Array
    noise: list[Array]


def segment_length(floats: int, *, width: int, floats_per_step: float) -> int:
    """Returns the number of steps for which a tile of that width takes about that many floats."""
    return max(int(floats / (width * floats_per_step)), _SHORTEST_SEGMENT)


@dataclass(frozen=True, eq=False)
class BackwardSweep:
    """This sweep yields the segments of a tile of paths, the last one first.

    With `records_adjoints` it keeps the adjoints at every time of a segment.
    """

    chain: Chain
    recursion: AdjointRecursion
    records_adjoints: bool = False

    @cached_property
    def _tape(self) -> Tape:
        return tape_for(self.chain.dynamics, self.recursion.previous)

    @cached_property
    def _taping_chain(self) -> Chain:
        return replace(self.chain, dynamics=self._tape.dynamics)

    @property
    def floats_per_step(self) -> int:
        """This is what one path records in each step of a segment, apart from its noise."""
        adjoints = len(self.recursion.symbols) if self.records_adjoints else 0
        return len(self._tape.dynamics.state) + adjoints

    @cached_property
    def _at_horizon(self) -> NamedKernel:
        """The value and the terminal adjoints have most of their arithmetic in common."""
        dynamics = self.chain.dynamics
        outputs = (dynamics.checked_values[0], *self.recursion.terminal)
        return NamedKernel(self.chain, outputs, tiles={"state": dynamics.state})

    @cached_property
    def _step_back(self) -> NamedKernel:
        tiles = {
            "adjoints": self.recursion.symbols,
            "path_value": [PATH_VALUE],
            "state": self.chain.dynamics.state,
            "taped": self._tape.symbols,
        }
        return NamedKernel(self.chain, self._tape.exprs, tiles=tiles, uses_noise=True)

    def __call__(self, noise: Sequence[Array], segment_steps: int) -> Iterator[Segment]:
        for recording in self.recordings(noise, segment_steps):
            if recording.steps.stop == self.chain.steps:
                final = self._at_horizon(state=recording.states[-1], at=-1)
                path_value, at_end = final[:1], final[1:]
            adjoints = self.carried_back(recording, at_end, path_value)
            yield Segment(recording.steps, recording.states, adjoints, path_value)
            at_end = adjoints[0]

    def recordings(self, noise: Sequence[Array], segment_steps: int) -> Iterator[Recording]:
        """Yields the forward pass of each segment, the last one first."""
        rows, slices = len(self.chain.origin), segments(0, self.chain.steps, segment_steps)
        for steps, checkpoint in zip(slices[::-1], self._checkpoints(noise, slices)[::-1], strict=True):
            drawn = noise_of(noise[: len(self.chain.dynamics.noise)], steps)
            recorded = self._taping_chain.record(drawn, checkpoint, steps.start)
            yield Recording(steps, recorded[:, :rows], recorded[:, rows:], drawn)

    def _checkpoints(self, noise: Sequence[Array], slices: Sequence[slice]) -> Array:
        """Returns the state at the start of each segment, with room for the rows of the tape."""
        rows, width = len(self.chain.origin), noise[0].shape[-1]
        checkpoints = empty(len(slices), len(self._tape.dynamics.state), width)
        checkpoints[0, :rows], checkpoints[0, rows:] = self.chain.start(width, noise), 0.0
        for k, steps in enumerate(slices[:-1], start=1):
            checkpoints[k] = checkpoints[k - 1]
            self.chain.advance(checkpoints[k, :rows], noise_of(noise, steps), steps.start)
        return checkpoints

    def carried_back(self, recording: Recording, at_end: Array, path_value: Array | None = None) -> Array:
        """Returns the adjoints as in `Segment`, from the leading rows of those at the segment's end.

        `path_value` may be left out if the recursion does not use it.
        """
        steps, times = recording.steps, len(recording.states) if self.records_adjoints else 1
        adjoints = empty(times, len(self.recursion.symbols), at_end.shape[-1])
        if not self.recursion.symbols:
            return adjoints
        adjoints[-1, : len(at_end)] = at_end
        if self.records_adjoints:
            later, earlier = adjoints[1:][::-1], adjoints[:-1][::-1]
        else:
            later = earlier = adjoints[0]
        self._step_back(
            adjoints=later,
            path_value=recording.states[-1, :1] if path_value is None else path_value,
            state=recording.states[:-1][::-1],
            taped=recording.taped[1:][::-1],
            noise=[tile[::-1] for tile in recording.noise],
            at=slice(steps.stop - 1, steps.start - 1 if steps.start else None, -1),
            out=earlier,
        )
        return adjoints
