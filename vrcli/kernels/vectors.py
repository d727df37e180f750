"""SIMD values. Arithmetic on them writes LLVM instructions, each distinct one once.

No fast-math flag is set, so a NaN stays visible and compensated sums stay exact. `<N>` in the text stands
for the number of lanes, which is chosen for the processor that compiles it.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

Operand: TypeAlias = "Vec | float"

_COST = {"fdiv": 6, "sqrt": 10, "bitcast": 0, "fneg": 0}
_SUFFIX = {"double": "f64", "i32": "i32", "i64": "i64"}
_INTEGER = {"fadd": "add", "fsub": "sub", "fmul": "mul"}


def vector_type(kind: str) -> str:
    return f"<<N> x {kind}>"


class Section:
    """Straight-line code: either the part run once a step, or the part run for each vector of paths."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.lines: list[str] = []
        self.known: dict[str, str] = {}
        self.cost = 0
        self.special_cost = 0

    def emit(self, instruction: str, cost: int = 0) -> str:
        if instruction not in self.known:
            self.known[instruction] = self.new_name()
            self.lines.append(f"{self.known[instruction]} = {instruction}")
            self.cost += cost
        return self.known[instruction]

    def new_name(self) -> str:
        return f"%{self.label[0]}{len(self.lines)}"

    def splat(self, scalar: str, kind: str) -> str:
        vector = vector_type(kind)
        one = self.emit(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        return self.emit(f"shufflevector {vector} {one}, {vector} poison, <<N> x i32> zeroinitializer")


class Program:
    def __init__(self) -> None:
        self.per_step = Section("step")
        self.per_path = Section("vector")
        self.declarations: dict[str, None] = {}
        self.arrays_with_tables: set[str] = set()

    def constant(self, value: float, kind: str = "double") -> "Vec":
        if kind == "double":
            text = "0x" + struct.pack(">d", value).hex()
        else:
            half = 1 << (int(kind[1:]) - 1)
            text = str((int(value) + half) % (2 * half) - half)
        return Vec(self, f"splat ({kind} {text})", kind, varies=False)

    def apply(self, name: str, template: str, kind: str, *operands: "Vec") -> "Vec":
        """`template` has {0}, {1}… for the operands and {t} for the type of the last."""
        varies = any(operand.varies for operand in operands)
        section = self.per_path if varies else self.per_step
        registers = (operand.register(section) for operand in operands)
        instruction = template.format(*registers, t=vector_type(operands[-1].kind))
        return Vec(self, section.emit(instruction, _COST.get(name, 1)), kind, varies)


@dataclass(frozen=True, eq=False)
class Vec:
    """One value for each path in a vector. `varies` is false where all paths are known to share it."""

    program: Program
    name: str
    kind: str
    varies: bool

    def register(self, section: Section) -> str:
        return self.name

    def like(self, other: Operand) -> "Vec":
        return other if isinstance(other, Vec) else self.program.constant(other, self.kind)

    def _binary(self, name: str, other: Operand, kind: str = "") -> "Vec":
        name = name if self.kind == "double" else _INTEGER.get(name, name)
        return self.program.apply(name, name + " {t} {0}, {1}", kind or self.kind, self, self.like(other))

    def __add__(self, other: Operand) -> "Vec":
        return self._binary("fadd", other)

    def __sub__(self, other: Operand) -> "Vec":
        return self._binary("fsub", other)

    def __mul__(self, other: Operand) -> "Vec":
        return self._binary("fmul", other)

    def __truediv__(self, other: Operand) -> "Vec":
        return self._binary("fdiv", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Operand) -> "Vec":
        return self.like(other) - self

    def __rtruediv__(self, other: Operand) -> "Vec":
        return self.like(other) / self

    def __neg__(self) -> "Vec":
        return self.program.apply("fneg", "fneg {t} {0}", self.kind, self)

    def __abs__(self) -> "Vec":
        return self.intrinsic("fabs")

    def __and__(self, other: Operand) -> "Vec":
        return self._binary("and", other)

    def __or__(self, other: Operand) -> "Vec":
        return self._binary("or", other)

    def __xor__(self, other: Operand) -> "Vec":
        return self._binary("xor", other)

    def __lshift__(self, other: Operand) -> "Vec":
        return self._binary("shl", other)

    def __rshift__(self, other: Operand) -> "Vec":
        return self._binary("lshr", other)

    def __lt__(self, other: Operand) -> "Vec":
        return self.compare("olt" if self.kind == "double" else "slt", other)

    def __gt__(self, other: Operand) -> "Vec":
        return self.compare("ogt" if self.kind == "double" else "sgt", other)

    def compare(self, predicate: str, other: Operand) -> "Vec":
        """A mask, by one of LLVM's predicates."""
        return self._binary(f"{'fcmp' if self.kind == 'double' else 'icmp'} {predicate}", other, "i1")

    def intrinsic(self, name: str, *others: Operand) -> "Vec":
        vector, count = vector_type(self.kind), len(others) + 1
        callee = f"{vector} @llvm.{name}.v<N>{_SUFFIX[self.kind]}"
        self.program.declarations[f"declare {callee}({', '.join([vector] * count)})"] = None
        arguments = ", ".join(f"{{t}} {{{i}}}" for i in range(count))
        return self.program.apply(
            name, f"call {callee}({arguments})", self.kind, self, *map(self.like, others)
        )

    def cast(self, how: str, kind: str) -> "Vec":
        return self.program.apply(how, f"{how} {{t}} {{0}} to {vector_type(kind)}", kind, self)

    def bits(self) -> "Vec":
        return self.cast("bitcast", "i64")

    def as_float(self) -> "Vec":
        return self.cast("bitcast", "double")


def select(mask: Vec, if_true: Operand, if_false: Operand) -> Vec:
    a, b = (x if isinstance(x, Vec) else mask.program.constant(x) for x in (if_true, if_false))
    return mask.program.apply("select", "select <<N> x i1> {0}, {t} {1}, {t} {2}", a.kind, mask, a, b)


@dataclass(frozen=True, eq=False)
class Indicator(Vec):
    """This is 1 where `mask` is set and 0 elsewhere, so a choice by it needs no comparison."""

    mask: Vec

    @classmethod
    def of(cls, mask: Vec) -> "Indicator":
        value = select(mask, 1.0, 0.0)
        return cls(value.program, value.name, value.kind, value.varies, mask)


def muladd(a: Vec, b: Operand, c: Operand) -> Vec:
    """a·b + c, fused where the processor can."""
    return a.intrinsic("fmuladd", b, c)


def fma(a: Vec, b: Operand, c: Operand) -> Vec:
    """a·b + c, always rounded once."""
    return a.intrinsic("fma", b, c)


def sqrt(x: Vec) -> Vec:
    return x.intrinsic("sqrt")


def polynomial(x: Vec, coefficients: Sequence[float]) -> Vec:
    """Σ coefficients[k] x^k. A long one runs as two chains, even and odd, which halves its latency."""
    if len(coefficients) > 14:
        return muladd(_horner(x * x, coefficients[1::2]), x, _horner(x * x, coefficients[::2]))
    return _horner(x, coefficients)


def _horner(x: Vec, coefficients: Sequence[float]) -> Vec:
    result = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = muladd(result, x, coefficient)
    return result


def in_any_lane(mask: Vec, section: Section) -> str:
    """Returns the register of one bit that says whether the mask is set for any path of the vector."""
    lanes = section.emit(f"bitcast <<N> x i1> {mask.name} to i<N>")
    return section.emit(f"icmp ne i<N> {lanes}, 0", 1)


def rarely(needed: Vec, special: Callable[[], Vec], usual: Vec) -> Vec:
    """select(needed, special(), usual), behind a branch: for cases too rare to pay for inline."""
    section = usual.program.per_path if needed.varies else usual.program.per_step
    vector, value = vector_type(usual.kind), usual.register(section)
    key = f"rarely {needed.name} {value}"
    if key not in section.known:
        rare = in_any_lane(needed, section)
        name = section.known[key] = section.new_name()
        slow, after, known, cost = f"{name[1:]}.slow", f"{name[1:]}.after", dict(section.known), section.cost
        section.lines += [
            f'br i1 {rare}, label %{slow}, label %{after}, !prof !{{!"branch_weights", i32 1, i32 1000000}}',
            f"{slow}:",
        ]
        before, section.label = section.label, slow
        chosen = select(needed, special(), usual).name
        section.lines += [
            f"br label %{after}",
            f"{after}:",
            f"{name} = phi {vector} [{value}, %{before}], [{chosen}, %{section.label}]",
        ]
        # What the branch computed does not exist outside it.
        section.label, section.known, section.cost = after, known, cost
    return Vec(usual.program, section.known[key], usual.kind, needed.varies)


def branched(needed: Vec, special: Callable[[], list[Vec]], usual: Callable[[], list[Vec]]) -> list[Vec]:
    """Returns special() for a vector in which any path needs it, and otherwise usual().

    The two must agree on the paths that do not need it. Only the usual branch is in the section's `cost`.
    """
    section = needed.program.per_path
    is_needed, name = in_any_lane(needed, section), section.new_name()[1:]
    section.lines.append(f"br i1 {is_needed}, label %{name}.special, label %{name}.usual")
    known, before = section.known, section.cost

    def traced(label: str, body: Callable[[], list[Vec]]) -> list[tuple[str, str]]:
        """Returns each result's kind, and its entry in a phi instruction."""
        section.lines.append(f"{label}:")
        section.label, section.known, section.cost = label, dict(known), before
        results = [(result.kind, result.register(section)) for result in body()]
        section.lines.append(f"br label %{name}.after")
        return [(kind, f"[{register}, %{section.label}]") for kind, register in results]

    specials = traced(f"{name}.special", special)
    section.special_cost += section.cost - before
    usuals = traced(f"{name}.usual", usual)
    section.lines.append(f"{name}.after:")
    section.label, section.known = f"{name}.after", known
    return [
        Vec(needed.program, section.emit(f"phi {vector_type(kind)} {first}, {second}"), kind, varies=True)
        for (kind, first), (_, second) in zip(specials, usuals, strict=True)
    ]
