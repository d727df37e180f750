"""A kernel: a function of vectors, looped over steps and over the paths of a tile."""

import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.kernels import native
from vrcli.kernels.lookup import WithTables
from vrcli.kernels.tiles import LANES, Array, address, empty, padded
from vrcli.kernels.vectors import Program, Section, Vec, in_any_lane, vector_type
from vrcli.meter import charge

# Paths go through all their steps in blocks of this many, so that the state stays in the first-level cache.
_BLOCK = 256
_DOUBLES = vector_type("double")
_FLOAT = np.dtype(np.float64)

_FRAME = """\
define void @<NAME>(ptr %layout) nounwind {{
entry:
{layout}
br label %block
block:
%first = phi i64 [0, %entry], [%last, %block.done]
%full = add i64 %first, {block}
%short = icmp slt i64 %width, %full
%last = select i1 %short, i64 %width, i64 %full
br label %step
step:
%j = phi i64 [0, %block], [%j.next, %step.done]
{per_step}
br label %vector
vector:
%i = phi i64 [%first, %{step_end}], [%i.next, %{vector_end}]
{per_path}
%i.next = add i64 %i, {stride}
%more.paths = icmp slt i64 %i.next, %last
br i1 %more.paths, label %vector, label %step.done
step.done:
%j.next = add i64 %j, 1
%more.steps = icmp slt i64 %j.next, %steps
br i1 %more.steps, label %step, label %block.done
block.done:
%more.blocks = icmp slt i64 %last, %width
br i1 %more.blocks, label %block, label %done
done:
ret void
}}
{declarations}
"""


@dataclass(frozen=True)
class Kernel:
    """Call it with one array for each group of `rows`, then one for each group of `scalars`.

    A group of rows is (row, path) and a group of scalars is flat. With one more axis in front, an array has
    a slice for each step and the kernel loops over them; the other arrays serve every step. `out` may be the
    first array, which then carries state from step to step; or `path[1:]` beside a first `path[:-1]`, which
    records it. A kernel pickles as its source.
    """

    source: str
    rows: tuple[int, ...]
    scalars: tuple[int, ...]
    outputs: int
    cost: int
    with_tables: tuple[int, ...] = ()
    """These are the positions of the arrays from which the kernel reads tables."""
    special_cost: int = 0
    """The operations of a branch that few paths need are counted here, and the caller charges for them."""

    @cached_property
    def _function(self) -> Callable[[bytes], None]:
        # All the paths of a vector take a branch that one needs, so a kernel with one has the fewest lanes.
        return native.load(self.source, limits.KERNEL_OPERATIONS if self.special_cost else self.cost)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def __call__(self, *arrays: Array, out: Array | None = None) -> Array:
        tiles, tables = arrays[: len(self.rows)], arrays[len(self.rows) :]
        counts = {len(tile) for tile in tiles if tile.ndim == 3} | {len(t) for t in tables if t.ndim == 2}
        if out is None:
            out = empty(*counts, self.outputs, tiles[0].shape[-1])
        elif out.ndim == 3:
            counts.add(len(out))
        if len(counts) > 1:
            raise ValueError(f"the arrays disagree on the number of steps: {sorted(counts)}")
        steps, width = counts.pop() if counts else 1, out.shape[-1]
        if not steps * width * self.outputs:
            return out
        if width % LANES or out.strides[-1] != 8:
            return self._through_copies(tiles, tables, out)
        for position in self.with_tables:
            if not isinstance(arrays[position], WithTables):
                raise ValueError("the parameters come without the data of their tables")
        layout, copies = [width, steps], []
        for tile, rows in zip((*tiles, out), (*self.rows, self.outputs), strict=True):
            if tile.shape[-2:] != (rows, width) or tile.dtype != _FLOAT:
                raise ValueError(f"expected float64 ({rows}, {width}), got {tile.dtype} {tile.shape}")
            if (strides := tile.strides)[-1] != 8:
                copies.append(tile := np.ascontiguousarray(tile))
                strides = tile.strides
            layout += (address(tile), strides[-2], strides[0] if len(strides) == 3 else 0)
        for table, size in zip(tables, self.scalars, strict=True):
            slots = table[-1] if isinstance(table, WithTables) else table.shape[-1]
            if slots != size or table.dtype != _FLOAT:
                raise ValueError(f"expected {size} float64 scalars, got {table.dtype} {table.shape}")
            strides = table.strides
            layout += (address(table), strides[-1], strides[0] if len(strides) == 2 else 0)
        self._function(struct.pack(f"{len(layout)}q", *layout))
        charge(self.cost * steps * width)
        return out

    def _through_copies(self, tiles: Sequence[Array], tables: Sequence[Array], out: Array) -> Array:
        width = out.shape[-1]
        wide = [_widened(tile) for tile in tiles]
        if not tiles or not np.may_share_memory(tiles[0], out):
            result = empty(*out.shape[:-1], padded(width))
        elif address(tiles[0]) == address(out):
            result = wide[0]
        else:
            record = _widened(np.concatenate([tiles[0][:1], out]))
            wide[0], result = record[:-1], record[1:]
        out[...] = self(*wide, *tables, out=result)[..., :width]
        return out


def _widened(tile: Array) -> Array:
    wide = empty(*tile.shape[:-1], padded(tile.shape[-1]))
    wide[..., : tile.shape[-1]] = tile
    wide[..., tile.shape[-1] :] = tile[..., -1:]
    return wide


@dataclass(frozen=True, eq=False)
class _Input(Vec):
    """Row `row` of array `name`, loaded where it is first used."""

    row: int = 0

    def register(self, section: Section) -> str:
        pointer = _pointer(section, self.name, self.row, self.varies)
        if self.varies:
            return section.emit(f"load {_DOUBLES}, ptr {pointer}, align 8", 1)
        return section.splat(section.emit(f"load double, ptr {pointer}, align 8"), "double")


def _pointer(section: Section, array: str, row: int, by_path: bool) -> str:
    start = section.emit(f"getelementptr double, ptr {array}, i64 %i") if by_path else array
    offset = section.emit(f"mul i64 {array}.row, {row}")
    return section.emit(f"getelementptr i8, ptr {start}, i64 {offset}")


class Position:
    """Where in its loops a kernel is, as 64-bit integers."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.repeats: Vec | None = None
        self.halts: Vec | None = None

    def repeat_while(self, unfinished: Vec, *, unless: Vec) -> None:
        """Makes a vector of paths take its step again while any is unfinished, so `out` must be the state.

        The whole kernel returns as soon as `unless` holds for a path. Repeats are not in the counted cost.
        """
        self.repeats, self.halts = unfinished, unless

    @property
    def step(self) -> Vec:
        return Vec(self.program, self.program.per_step.splat("%j", "i64"), "i64", varies=False)

    @property
    def path(self) -> Vec:
        first = Vec(self.program, self.program.per_path.splat("%i", "i64"), "i64", varies=True)
        return first + Vec(self.program, "<LANE_NUMBERS>", "i64", varies=False)

    def by_lane(self, scalars: Sequence[Vec]) -> Vec:
        """scalars[path % LANES], from a group of scalars that lie side by side."""
        pointer = self._element(scalars, f"and i64 %i, {LANES - 1}")
        name = self.program.per_path.emit(f"load {_DOUBLES}, ptr {pointer}, align 8", 1)
        return Vec(self.program, name, "double", varies=True)

    def by_run(self, scalars: Sequence[Vec]) -> Vec:
        """scalars[path // LANES], likewise."""
        section, pointer = self.program.per_path, self._element(scalars, f"udiv i64 %i, {LANES}")
        name = section.splat(section.emit(f"load double, ptr {pointer}, align 8", 1), "double")
        return Vec(self.program, name, "double", varies=True)

    def _element(self, scalars: Sequence[Vec], index: str) -> str:
        section = self.program.per_path
        return section.emit(f"getelementptr double, ptr {scalars[0].name}, i64 {section.emit(index)}")


def trace_kernel(
    body: Callable[..., Iterable[Vec]], rows: Sequence[int] = (), scalars: Sequence[int] = ()
) -> Kernel:
    """The kernel whose outputs are body(position, *groups), with a list of vectors for each group."""
    program = Program()
    names = [f"%a{k}" for k in range(len(rows) + len(scalars))]
    groups = [
        [_Input(program, name, "double", k < len(rows), row) for row in range(size)]
        for k, (name, size) in enumerate(zip(names, (*rows, *scalars), strict=True))
    ]
    section, position, outputs = program.per_path, Position(program), 0
    for row, result in enumerate(body(position, *groups)):
        if rows and row < rows[0]:
            _load_before_overwriting(groups[0][row], section)
        value, pointer = result.register(section), _pointer(section, "%out", row, by_path=True)
        section.lines.append(f"store {_DOUBLES} {value}, ptr {pointer}, align 8")
        outputs += 1
        if len(section.lines) > limits.KERNEL_OPERATIONS:
            raise ConfigError(
                f"a kernel is over the limit of {limits.KERNEL_OPERATIONS:,} operations",
                "Use a first-order scheme or a smaller basis.",
            )
    stride = _stride(position, section)
    arrays = [*names[: len(rows)], "%out", *names[len(rows) :]]
    fields = ["%width", "%steps", *(f"{name}.{part}" for name in arrays for part in ("data", "row", "step"))]
    layout = [
        f"{field}.at = getelementptr i64, ptr %layout, i64 {k}\n"
        f"{field} = load {'ptr' if field.endswith('data') else 'i64'}, ptr {field}.at, align 1"
        for k, field in enumerate(fields)
    ]
    slices = [
        f"{name}.skip = mul i64 {name}.step, %j\n{name} = getelementptr i8, ptr {name}.data, i64 {name}.skip"
        for name in arrays
    ]
    source = _FRAME.format(
        block=_BLOCK,
        stride=stride,
        layout="\n".join(layout),
        per_step="\n".join(slices + program.per_step.lines),
        step_end=program.per_step.label,
        per_path="\n".join(section.lines),
        vector_end=section.label,
        declarations="\n".join(program.declarations),
    )
    with_tables = tuple(k for k, name in enumerate(names) if name in program.arrays_with_tables)
    cost = section.cost + outputs
    return Kernel(source, tuple(rows), tuple(scalars), outputs, cost, with_tables, section.special_cost)


def _stride(position: Position, section: Section) -> str:
    """Ends the work on a vector, and returns the number of paths by which the loop then moves on."""
    if position.repeats is None or position.halts is None:
        return "<N>"
    halts = in_any_lane(position.halts, section)
    section.lines += [f"br i1 {halts}, label %done, label %vector.sound", "vector.sound:"]
    section.label = "vector.sound"
    return section.emit(f"select i1 {in_any_lane(position.repeats, section)}, i64 0, i64 <N>")


def _load_before_overwriting(row: Vec, section: Section) -> None:
    """`out` may be the first array. A load that nothing goes on to use is dropped, so it is not counted."""
    cost = section.cost
    row.register(section)
    section.cost = cost
