"""The docstrings under a model's fields. pydantic can collect them, but does so at every start-up."""

import ast
import inspect
import itertools
import textwrap

from pydantic import BaseModel


def field_notes(model: type[BaseModel]) -> dict[str, str]:
    notes = {}
    for base in reversed(model.__mro__[: model.__mro__.index(BaseModel)]):
        try:
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
        except (OSError, TypeError, SyntaxError):  # a class from a notebook has no source
            continue
        for pair in itertools.pairwise(getattr(definition, "body", ())):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(note))):
                    notes[name] = inspect.cleandoc(note)
    return notes
