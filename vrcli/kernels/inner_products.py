"""Inner products over paths between the rows of two tiles: the Gram matrices and moments of a regression.

BLAS first repacks such short, wide operands, which takes as long as multiplying them. A tile is already laid
out for the work, so this loop keeps a square of running sums in registers and streams the rows past it.
"""

import itertools
import struct
from collections.abc import Callable

import numpy as np

from vrcli.kernels import native
from vrcli.kernels.tiles import LANES, Array, address
from vrcli.kernels.vectors import vector_type
from vrcli.meter import derived

_VECTOR = vector_type("double")
# Rows are taken this many paths at a time, so that those in use stay in the first-level cache.
_STRETCH = 512
# The cost at which `native` gives a vector one register's worth of lanes.
_ONE_REGISTER = 1 << 20
_FIELDS = "fits width triangle a a.rows a.row a.fit b b.rows b.row b.fit out out.row out.fit"


def inner_products(a: Array, b: Array) -> Array:
    """a @ bᵀ. If they are one array, only half of it is computed."""
    width = a.shape[-1] - a.shape[-1] % LANES
    alike = a.ndim in (2, 3) and a.shape[:-2] == b.shape[:-2] and a.shape[-1] == b.shape[-1]
    if not (alike and width and a.size and b.size and all(map(_is_tile, (a, b)))):
        return a @ b.mT
    side, function = _compiled()
    left, right = (tile if tile.ndim == 3 else tile[None] for tile in (a, b))
    out = np.zeros((len(left), *(-(-tile.shape[1] // side) * side for tile in (left, right))))
    layout = [len(left), width, a is b]
    for tile in (left, right):
        layout += (address(tile), tile.shape[1], tile.strides[1], tile.strides[0])
    layout += (address(out), out.strides[1], out.strides[0])
    function(struct.pack(f"{len(layout)}q", *layout))
    out = out[:, : left.shape[1], : right.shape[1]]
    if width < a.shape[-1]:
        out += left[..., width:] @ right[..., width:].mT
    return out if a.ndim == 3 else out[0]


def _is_tile(array: Array) -> bool:
    return array.dtype == np.float64 and array.strides[-1] == 8


@derived
def _compiled() -> tuple[int, Callable[[bytes], None]]:
    side = 4 if "+avx512f" in native.processor()[1] else 3
    return side, native.load(_source(side), _ONE_REGISTER)


def _loop(
    name: str, start: str, stop: str, step: object, body: list[str], sums: range = range(0)
) -> list[str]:
    """A loop that runs at least once. It carries each %sum<k>, from zero, on to the body's %sum<k>.next."""
    before, latch = f"%{name}.before", f"%{name}.latch"
    return [
        f"br label {before}\n{name}.before:\nbr label %{name}.body\n{name}.body:",
        f"%{name} = phi i64 [{start}, {before}], [%{name}.next, {latch}]",
        *(f"%sum{k} = phi {_VECTOR} [zeroinitializer, {before}], [%sum{k}.next, {latch}]" for k in sums),
        *body,
        f"br label {latch}\n{name}.latch:\n%{name}.next = add i64 %{name}, {step}",
        f"%{name}.more = icmp slt i64 %{name}.next, {stop}",
        f"br i1 %{name}.more, label %{name}.body, label %{name}.after\n{name}.after:",
    ]


def _row_addresses(array: str, first: str, side: int, limit: str) -> list[str]:
    """%<array><k> points at row `first` + k of this fit. Rows from `limit` on repeat the one before it."""
    lines = [f"%{array}.skip = mul i64 %{array}.fit, %fit", f"%{array}.top = sub i64 {limit}, 1"]
    for row in (f"%{array}{k}" for k in range(side)):
        lines += [
            f"{row}.wanted = add i64 {first}, {row.removeprefix('%' + array)}",
            f"{row}.number = call i64 @llvm.smin.i64(i64 {row}.wanted, i64 %{array}.top)",
            f"{row}.down = mul i64 {row}.number, %{array}.row",
            f"{row}.offset = add i64 {row}.down, %{array}.skip",
            f"{row} = getelementptr i8, ptr %{array}, i64 {row}.offset",
        ]
    return lines


def _source(side: int) -> str:
    muladd, total = f"{_VECTOR} @llvm.fmuladd.v<N>f64", "double @llvm.vector.reduce.fadd.v<N>f64"
    stream, add, store = [], [], []
    for row in (f"%{array}{k}" for array in "ab" for k in range(side)):
        stream += [
            f"{row}.at = getelementptr double, ptr {row}, i64 %path",
            f"{row}.value = load {_VECTOR}, ptr {row}.at, align 8",
        ]
    for k, (i, j) in enumerate(itertools.product(range(side), repeat=2)):
        operands = ", ".join(f"{_VECTOR} {name}" for name in (f"%a{i}.value", f"%b{j}.value", f"%sum{k}"))
        stream.append(f"%sum{k}.next = call {muladd}({operands})")
        add += [
            f"%sum{k}.at = getelementptr [1 x double], ptr %out{i}, i64 %j, i64 {j}",
            f"%sum{k}.old = load double, ptr %sum{k}.at",
            f"%sum{k}.new = call reassoc {total}(double %sum{k}.old, {_VECTOR} %sum{k}.next)",
        ]
        store += [
            f"%sum{k}.down = mul i64 %b{j}.wanted, %out.row",
            f"%sum{k}.row = getelementptr i8, ptr %corner, i64 %sum{k}.down",
            f"%sum{k}.mirror = getelementptr double, ptr %sum{k}.row, i64 %a{i}.wanted",
            f"%sum{k}.also = select i1 %whole, ptr %sum{k}.at, ptr %sum{k}.mirror",
            f"store double %sum{k}.new, ptr %sum{k}.at\nstore double %sum{k}.new, ptr %sum{k}.also",
        ]
    square = [
        *_row_addresses("b", "%j", side, "%b.rows"),
        *_loop("path", "%first", "%last", "<N>", stream, range(side * side)),
        *add,
        *store,
    ]
    band = [
        f"%diagonal = add i64 %i, {side}\n%whole = icmp eq i64 %triangle, 0",
        "%columns = select i1 %whole, i64 %b.rows, i64 %diagonal",
        *_row_addresses("a", "%i", side, "%a.rows"),
        *_row_addresses("out", "%i", side, "%diagonal"),
        "%corner = getelementptr i8, ptr %out, i64 %out.skip",
        *_loop("j", "0", "%columns", side, square),
    ]
    stretch = [
        f"%full = add i64 %first, {_STRETCH}\n%last = call i64 @llvm.smin.i64(i64 %full, i64 %width)",
        *_loop("i", "0", "%a.rows", side, band),
    ]
    fields = [
        f"%{name}.field = getelementptr i64, ptr %layout, i64 {k}\n"
        f"%{name} = load {'ptr' if name in ('a', 'b', 'out') else 'i64'}, ptr %{name}.field, align 1"
        for k, name in enumerate(_FIELDS.split())
    ]
    return "\n".join(
        [
            "define void @<NAME>(ptr %layout) nounwind {",
            *fields,
            *_loop("fit", "0", "%fits", 1, _loop("first", "0", "%width", _STRETCH, stretch)),
            "ret void\n}\ndeclare i64 @llvm.smin.i64(i64, i64)",
            f"declare {muladd}({_VECTOR}, {_VECTOR}, {_VECTOR})\ndeclare {total}(double, {_VECTOR})",
        ]
    )
