"""One estimate, for a reader and for a program."""

import shutil
from typing import TYPE_CHECKING, Any

from vrcli.cli import output
from vrcli.display.answer import answer_lines
from vrcli.study.record import plain

if TYPE_CHECKING:
    from vrcli.estimators import Estimate

NO_ANSWER = "interrupted during the pilot runs, before there was any answer"

_NUMBERS = ("estimate", "stderr", "bias", "low", "high")
_FIELDS = (*_NUMBERS, "method", "settings", "seconds", "cost", "warnings")
_WIDEST = 110


def as_object(result: "Estimate | None", method: str) -> dict[str, Any]:
    if result is None:
        return dict.fromkeys(_FIELDS) | {
            "method": method,
            "settings": {},
            "outputs": {},
            "warnings": [NO_ANSWER],
        }
    outputs = {name: plain(each.as_dict()) for name, each in result.outputs.items()}
    found = {name: plain(getattr(result, name)) for name in _FIELDS} | {"outputs": outputs}
    if result.gradient:
        found["gradient"] = outputs[result.first_output]["gradient"]
    return found


def print_answer(result: "Estimate") -> None:
    width = min(shutil.get_terminal_size().columns, _WIDEST) if output.is_terminal() else 10_000
    for line in answer_lines(result, width):
        output.say(*line)
