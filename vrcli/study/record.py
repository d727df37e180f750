"""One line of runs.jsonl."""

import contextlib
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, BinaryIO, Literal


@dataclass(frozen=True, kw_only=True)
class Record:
    """A finished run. A failed one has an `error` and no numbers.

    `key` is a digest of all that determines the run but its repetition. The numbers are the first output's,
    and `outputs` has those of any others.
    """

    estimator: str
    method: str = ""
    epsilon: float | None = None
    sweep: dict[str, Any] = field(default_factory=dict)
    repetition: int = 0
    status: Literal["ok", "failed"] = "ok"
    estimate: float | None = None
    stderr: float | None = None
    variance: float | None = None
    bias: float | None = None
    low: float | None = None
    high: float | None = None
    seconds: float = 0.0
    cpu_seconds: float | None = None
    cost: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    outputs: dict[str, Any] = field(default_factory=dict)
    gradient: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    key: str = ""

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def cell(self) -> str:
        return cell_name(self.estimator, self.epsilon, self.sweep)

    def line(self) -> bytes:
        return json.dumps(vars(self), allow_nan=False).encode() + b"\n"


_NUMBER = (int, float)
_KINDS: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(("epsilon", "estimate", "stderr", "variance", "bias", "low", "high"), _NUMBER),
    **dict.fromkeys(("seconds", "cpu_seconds", "cost"), _NUMBER),
    **dict.fromkeys(("sweep", "settings", "details", "outputs", "gradient"), dict),
    "repetition": int,
    "warnings": list,
}
_FIELDS = [(each.name, _KINDS.get(each.name, str)) for each in fields(Record)]
_DECODER = json.JSONDecoder(parse_constant=lambda _: None)
_SPACE = re.compile(r"\s*")


def cell_name(label: str, epsilon: float | None, sweep: Mapping[str, Any]) -> str:
    """How a cell is called in messages; no two cells of a study share it."""
    point = ({} if epsilon is None else {"ε": epsilon}) | dict(sorted(sweep.items()))
    return " ".join([label, *(f"{name}={str(value).removesuffix('.0')}" for name, value in point.items())])


def scan(file: BinaryIO) -> Iterator[tuple[list[Record], bytes]]:
    """Yields each line's records, and what is left of it from the first thing that is none.

    Other programs may have ended the lines with carriage returns, or run them together.
    """
    for line in (line for piece in file for line in piece.splitlines(keepends=True)):
        text, records, end = line.decode("utf-8-sig", "surrogateescape"), [], 0
        with contextlib.suppress(ValueError, RecursionError):
            while (end := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
                stored, after = _DECODER.raw_decode(text, end)
                if not (record := _record(stored)):
                    break
                records.append(record)
                end = after
        yield records, text[end:].encode("utf-8", "surrogateescape")


def _record(stored: Any) -> Record | None:
    """None for a damaged one. Fields from a later release are ignored."""
    if not isinstance(stored, dict):
        return None
    given = {name: stored[name] for name, _ in _FIELDS if stored.get(name) is not None}
    if isinstance(repetition := given.get("repetition"), float) and repetition.is_integer():
        given["repetition"] = int(repetition)
    if not all(isinstance(given[name], kind) for name, kind in _FIELDS if name in given):
        return None
    whole = given.get("status") == "failed" or (given.get("status") == "ok" and "estimate" in given)
    return Record(**given) if whole and "estimator" in given else None


def is_torn(rest: bytes) -> bool:
    """Returns whether the rest of a line can be a write that was cut short: no end, and no second run."""
    return not rest.endswith((b"\n", b"\r")) and rest.count(b'"estimator"') <= 1


def read_records(path: Path) -> list[Record]:
    """Oldest first; none if there is no such file. A last line with no end may still be being written."""
    records, damaged = [], []
    with contextlib.suppress(FileNotFoundError), path.open("rb") as lines:
        for number, (found, rest) in enumerate(scan(lines), 1):
            records += found
            if rest and not is_torn(rest):
                damaged.append(number)
    if damaged:
        others = f", as are {len(damaged) - 1:,} more" if len(damaged) > 1 else ""
        warnings.warn(
            f"{path}:{damaged[0]}: this line is damaged and left out{others}. "
            "Mend or delete it; `vrmc run` repeats any run that is missing.",
            stacklevel=2,
        )
    return records


def plain(value: Any) -> Any:
    """As strict JSON holds it: NumPy values become Python's, and NaN and infinities become None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return plain(value.tolist()) if hasattr(value, "tolist") else str(value)
