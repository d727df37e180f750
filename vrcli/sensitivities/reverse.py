"""One backward sweep for each value gives its total derivative in every input.

The sweep differentiates in what the kernels read: parameters, initial values, the chain's table and the
user's tables. `Tangents` says how the inputs move those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.adjoint.pullbacks import Pullback, Pullbacks, pullbacks
from vrcli.adjoint.sweep import BackwardSweep, segment_length
from vrcli.kernels import LANES, Array
from vrcli.meter import charge
from vrcli.sensitivities.pathwise import by_scrambling
from vrcli.sensitivities.tangents import Tangents
from vrcli.simulation.chain import Chain
from vrcli.simulation.named_kernel import NamedKernel

# What a segment records takes up to 16 MiB. That is more than a whole tile normally has, so only a very long
# path is simulated twice.
_SEGMENT_FLOATS = 1 << 21
# Adding to a place that depends on the path takes as long as this many counted operations.
_SCATTER_COST = 45


@dataclass(frozen=True, eq=False)
class ReverseMode:
    """For each value, the sums have its own row, and rows for the numbers, the inputs and the tables' data.

    The rows of the inputs hold what comes through the chain's table.
    """

    chain: Chain
    inputs: tuple[str, ...]

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents(self.chain, self.inputs)

    @cached_property
    def _pullbacks(self) -> Pullbacks:
        return pullbacks(self.chain.dynamics, self._tangents.targets)

    @cached_property
    def _sweep(self) -> BackwardSweep:
        has_rows_by_step = len(self._pullbacks.step.exprs) > len(self._pullbacks.carried)
        return BackwardSweep(self.chain, self._pullbacks.recursion, records_adjoints=has_rows_by_step)

    @property
    def floats_per_path(self) -> int:
        """Half is declared, since a wider tile shares out the many kernel calls."""
        adjoints = len(self._pullbacks.carried) * len(self._pullbacks.values)
        return (self.chain.floats_per_path + self.chain.steps * self._sweep.floats_per_step + adjoints) // 2

    @cached_property
    def _at_horizon(self) -> list[NamedKernel]:
        """A value and its adjoints have most of their arithmetic in common."""
        dynamics = self.chain.dynamics
        return [
            NamedKernel(self.chain, (*pullback.exprs, value), tiles={"state": dynamics.state})
            for pullback, value in zip(self._pullbacks.values, dynamics.checked_values, strict=True)
        ]

    @cached_property
    def _at_start(self) -> NamedKernel:
        dynamics = self.chain.dynamics
        tiles = {"adjoints": self._pullbacks.symbols, "draws": dynamics.start_draws}
        return NamedKernel(
            self.chain, self._pullbacks.start.exprs, tiles=tiles, scalars={"initial": dynamics.model.states}
        )

    @cached_property
    def _rows(self) -> dict[object, slice]:
        sizes = {"value": 1, "numbers": len(self._tangents.targets.numbers), "inputs": len(self.inputs)}
        sizes |= {x: len(self.chain.problem.scope.values[x].data) for x in self._tangents.targets.tables}
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    @property
    def rows(self) -> int:
        return len(self._pullbacks.values) * int(max(rows.stop for rows in self._rows.values()))

    def add_to(self, sums: Array, noise: Sequence[Array], weights: Array) -> None:
        chain, sweep, found = self.chain, self._sweep, self._pullbacks
        by_value, carried = sums.reshape(len(found.values), -1, LANES), len(found.carried)
        length = segment_length(_SEGMENT_FLOATS, width=weights.size, floats_per_step=sweep.floats_per_step)
        for segment in sweep.recordings(noise, length):
            if segment.steps.stop == chain.steps:
                adjoints = list(self._terminal_adjoints(by_value, segment.states[-1], weights))
            for k, own in enumerate(by_value if found.step.exprs else ()):
                recorded = sweep.carried_back(segment, adjoints[k][:carried])
                self._add_by_step(own, found.step, recorded[:-1], carried, segment.steps)
                adjoints[k] = recorded[0]
        if not found.start.exprs:
            return
        numbers, initial = len(self._tangents.targets.numbers), np.array(chain.problem.initial)
        draws = noise[-1][0, : len(chain.dynamics.start_draws)]
        for own, tile in zip(by_value, adjoints, strict=True):
            start = self._at_start(adjoints=tile[:carried], draws=draws, initial=initial, at=0)
            own[self._rows["numbers"]] += by_scrambling(start[:numbers])
            self._add_by_step(own, found.start, start[None], numbers, slice(0, 1))

    def _terminal_adjoints(self, by_value: Array, state: Array, weights: Array) -> Iterator[Array]:
        """Yields each value's weighted adjoints at the horizon, and adds what is complete there."""
        if self.chain.dynamics.faults:
            self.chain.value(state)  # raises the error of any path that has met one
        for own, pullback, kernel in zip(by_value, self._pullbacks.values, self._at_horizon, strict=True):
            tile = kernel(state=state, at=-1)
            tile[: pullback.adjoints] *= weights
            own[self._rows["value"]] += by_scrambling(weights * tile[-1:])
            self._add_by_step(own, pullback, tile[None], len(self._pullbacks.carried), slice(-1, None))
            yield tile

    def _add_by_step(
        self, sums: Array, pullback: Pullback, tiles: Array, first_column: int, times: slice
    ) -> None:
        """Adds what comes through the columns and the fetches of (time, row, path) tiles of a pullback."""
        if columns := len(self._tangents.targets.columns):
            adjoints = by_scrambling(tiles[:, first_column : first_column + columns])
            sums[self._rows["inputs"]] += np.tensordot(self._tangents.of_columns[:, times], adjoints, 2)
            charge(len(self.inputs) * adjoints.size)
        places: dict[int, np.ndarray] = {}
        for fetch in pullback.fetches:
            if fetch.position not in places:
                lanes = np.arange(tiles.shape[-1]) % LANES
                places[fetch.position] = (tiles[:, fetch.position].astype(np.intp) * LANES + lanes).ravel()
            data = sums[self._rows[fetch.table]][fetch.offset :].reshape(-1)
            np.add.at(data, places[fetch.position], tiles[:, fetch.adjoint].ravel())
            charge(_SCATTER_COST * len(places[fetch.position]))

    def finished(self, sums: Array) -> Array:
        sums, tangents = sums.reshape(len(self._pullbacks.values), -1, LANES), self._tangents
        derivatives = sums[:, self._rows["inputs"]] + tangents.of_numbers @ sums[:, self._rows["numbers"]]
        for symbol, (inputs, entries) in tangents.of_tables.items():
            by_entry = self.chain.problem.scope.values[symbol].gradient(
                sums[:, self._rows[symbol]].swapaxes(0, 1)
            )
            derivatives[:, inputs] += by_entry.reshape(len(sums), LANES, -1)[..., entries].swapaxes(1, 2)
        return np.concatenate([sums[:, self._rows["value"]], derivatives], axis=1).swapaxes(0, 1)
