"""What a user probably meant, where the text is not in the expression language."""

from collections.abc import Iterable

from vrcli.errors import ConfigError, did_you_mean

Token = tuple[str, str]
"""Its kind (number, name, mark or end) and its text."""

PERCENT = "% is the remainder; write 5% as 0.05."
POSITIVE_PART = "Write the positive part of x as max(x, 0)."

_FOR_TOKEN = {
    "=": "Compare with ==.",
    "|": "Write |x| as abs(x), and join two comparisons with `or`.",
    ",": "A list goes in square brackets, and a name takes one index.",
    "√": "Write sqrt(x).",
    "∘": "Write * and set `calculus: stratonovich`.",
    "\\": "Write it as plain text, not as LaTeX.",
    "for": "A 'for' goes inside sum(…), prod(…), min(…) or max(…), or at the end of an equation.",
    "&": "Join two comparisons with `and`.",
    **dict.fromkeys(("if", "?"), "Write where(condition, a, b)."),
    **dict.fromkeys("{[", "Group with round brackets."),
}
_FOR_NAME = {
    "eps": "It is known in an estimator's options, once `epsilon` is given.",
    "t": "The time is known in the equations, `define`, the payoff, `discount` and `source`.",
    "e": "Write e^x as exp(x).",
    **dict.fromkeys(("inf", "nan"), "Give a finite number."),
}


def decimal_comma(whole: str, fraction: str, excerpt: str) -> ConfigError:
    fix = f"Write {whole}.{fraction} with a point, and no separator between thousands."
    return ConfigError(f"a decimal comma in '{excerpt}'", fix)


def unexpected(before: Token, found: Token, after: Token, wanted: str, excerpt: str) -> ConfigError:
    (before_kind, left), (kind, text), (after_kind, right) = before, found, after
    fix = PERCENT if left == "%" else _FOR_TOKEN.get(text, "")
    if kind == "end":
        cause = f"'{excerpt}' ends where {wanted} should follow" if excerpt else "the expression is empty"
        return ConfigError(cause, fix)
    if text == "," and left.isdigit() and after_kind == "number" and wanted != "']'":
        return decimal_comma(left, right, excerpt)
    if not fix and (kind != "mark" or text == "(") and (before_kind in ("number", "name") or left in ")]"):
        fix = "Write a number with no spaces in it." if before_kind == kind == "number" else ""
        cause = f"no operator between '{left}' and '{text}' in '{excerpt}'"
        return ConfigError(cause, fix or f"Did you mean {left}*{text}?")
    return ConfigError(f"unexpected {text!r} where {wanted} should be, in '{excerpt}'", fix)


def unknown_function(name: str, known: Iterable[str]) -> ConfigError:
    return ConfigError(f"unknown function '{name}'", did_you_mean(name, known))


def not_a_function(name: str, varies: bool) -> ConfigError:
    fix = f"If it is a product, write {name}*(…); if it is an entry of a list, {name}[…]."
    if varies:
        return ConfigError(f"'{name}' takes only t or a fixed date in round brackets", fix)
    return ConfigError(f"'{name}' is a constant, not a function", fix)


def delay(name: str) -> ConfigError:
    return ConfigError(
        f"{name}(…) at a time that moves with t is a delay, which is not supported",
        f"Only {name}(t) and a fixed date such as {name}(0.5) can be read. A product needs its *.",
    )


def unknown_name(name: str, known: Iterable[str]) -> ConfigError:
    known = set(known)
    if name == "dt" or name.startswith("dW"):
        fix = "A differential can stand only in sde.equations."
    elif name[0] == "d" and name[1:] in known:
        fix = "A state's differential can be used only in the equations after its own."
    elif name.startswith(("dB", "dZ", "dw")):
        fix = "A Brownian motion's name starts with dW, as in dW, dW2 or dW[i]."
    elif name.endswith(("dt", "dW")) and name[:-2] in known:
        fix = f"Did you mean {name[:-2]} * {name[-2:]}?"
    elif name in ("epsilon", "ε") and "eps" in known:
        fix = "Did you mean 'eps'?"
    else:
        fix = _FOR_NAME.get(name) or did_you_mean(name, known)
        fix = fix if name in _FOR_NAME or fix.startswith("Did") else f"Define it under `parameters`. {fix}"
    return ConfigError(f"unknown name '{name}'", fix.strip())
