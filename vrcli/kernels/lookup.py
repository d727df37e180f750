"""Kernels read tables from the array of parameters, where a table's slot holds the position of its data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vrcli.kernels.vectors import Vec, muladd, select, vector_type
from vrcli.symbolic.tables import Array, Table, TableSymbol

# Among up to this many cells a path chooses by comparisons, at two operations for each. Past it, it gathers.
FEW_CELLS = 8
# A gather loads its lanes one at a time, so it is counted like a division.
_GATHER_COST = 6
# Adding this to a whole number leaves it in the low bits of the double.
_SHIFT = 2.0**52


class WithTables(np.ndarray):
    """This array has a slot for each parameter, then the data of the tables, then the number of slots."""


def packed(values: Sequence[Any]) -> Array:
    """Returns the values of some parameters, numbers or tables, as a kernel takes them."""
    slots, blocks, position = [], [], len(values)
    for value in values:
        if isinstance(value, Table):
            slots.append(position)
            blocks.append(value.data)
            position += len(value.data)
        else:
            slots.append(value)
    if not blocks:
        return np.array(slots, float)
    return np.concatenate([slots, *blocks, [len(values)]]).view(WithTables)


def fetch(table: Vec, position: Vec) -> Vec:
    """Returns the table's data at a whole position, which must be inside it."""
    program, vector = table.program, vector_type("double")
    program.arrays_with_tables.add(table.name)
    start = program.per_step.emit(f"extractelement {vector} {table.register(program.per_step)}, i32 0")
    start = program.per_step.emit(f"fptosi double {start} to i64")
    data = program.per_step.emit(f"getelementptr double, ptr {table.name}, i64 {start}")
    if not position.varies:
        section = program.per_step
        index = section.emit(f"extractelement {vector} {position.register(section)}, i32 0")
        pointer = section.emit(
            f"getelementptr double, ptr {data}, i64 {section.emit(f'fptosi double {index} to i64')}"
        )
        loaded = section.emit(f"load double, ptr {pointer}, align 8")
        return Vec(program, section.splat(loaded, "double"), "double", varies=False)
    section, indices = program.per_path, (position + _SHIFT).bits() & 0xFFFFFFFF
    pointers = section.emit(f"getelementptr double, ptr {data}, <<N> x i64> {indices.name}")
    callee = f"{vector} @llvm.masked.gather.v<N>f64.v<N>p0"
    program.declarations[f"declare {callee}(<<N> x ptr>, i32, <<N> x i1>, {vector})"] = None
    arguments = f"<<N> x ptr> {pointers}, i32 8, <<N> x i1> splat (i1 true), {vector} poison"
    return Vec(program, section.emit(f"call {callee}({arguments})", _GATHER_COST), "double", varies=True)


class Search:
    """A search finds the cell that holds x along one axis of a table. A NaN is put in the first cell."""

    def __init__(self, symbol: TableSymbol, table: Vec, axis: int, x: Vec) -> None:
        self.table, self.x = table, x
        self.axis, self.first_edge = symbol.axes[axis], symbol.edges_at(axis)

    def _edge(self, cell: Vec) -> Vec:
        return fetch(self.table, cell + self.first_edge)

    def _has_reached(self, cell: Vec) -> Vec:
        return self.x.compare("oge", self._edge(cell))

    def chosen(self, value_in: Callable[[int], Vec], stride: int = 1) -> Vec:
        """Returns value_in(k) for the last k, among the multiples of `stride`, whose cell x has reached."""
        result = value_in(0)
        for cell in range(stride, self.axis.cells, stride):
            result = select(self._has_reached(self.x.like(cell)), value_in(cell), result)
        return result

    def cell(self) -> Vec:
        """Returns the cell's number: by division if all have one width, else by comparisons and bisection."""
        last = self.axis.cells - 1
        if self.axis.is_even:
            first = self._edge(self.x.like(0))
            scale = last / (self._edge(self.x.like(last)) - first)
            cell = muladd(self.x, scale, -first * scale).intrinsic("floor")
            return _at_most(select(cell > 0.0, cell, 0.0), last)
        stride = 1 << (last // FEW_CELLS).bit_length()
        cell = self.chosen(self.x.like, stride)
        while stride := stride // 2:
            further = _at_most(cell + stride, last)
            cell = select(self._has_reached(further), further, cell)
        return cell


def _at_most(x: Vec, bound: float) -> Vec:
    return select(x < bound, x, bound)
