"""Expressions as trees, and their translation to NumPy.

A tree is a float, a variable's name, or a tuple of an operation and its operands. Truth is 1 and falsehood 0.
"""

import functools

import numpy as np
from scipy import special

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
DISCONTINUOUS = (*COMPARISONS, "floor", "ceil", "sign")
_ARITHMETIC = ("+", "-", "*", "/")


def _power(base, exponent):
    """A root of a negative number is 0, as under full truncation."""
    is_whole = np.ndim(exponent) == 0 and exponent == round(exponent)
    if is_whole and 1 <= exponent <= 8:
        return functools.reduce(np.multiply, [base] * round(exponent))
    return np.power(base if is_whole else np.maximum(base, 0.0), exponent)


FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "abs", "sign", "floor", "ceil", "where")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "sqrt": lambda x: np.sqrt(np.maximum(x, 0.0)),
    "sech": lambda x: 1 / np.cosh(x),
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "erf": special.erf,
    "normcdf": special.ndtr,
    "normal_quantile": special.ndtri,
    "pow": _power,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.multiply,
    "or": np.maximum,
}


def _source(operation, operands):
    if operation in _ARITHMETIC:
        return f"({operands[0]}) {operation} ({operands[1]})"
    if operation in COMPARISONS:
        return f"1.0 * (({operands[0]}) {operation} ({operands[1]}))"
    return f"{operation}_({', '.join(operands)})"


_NAMESPACE = {f"{name}_": function for name, function in FUNCTIONS.items()} | {"inf": np.inf, "nan": np.nan}


def node(operation, *operands):
    """Returns the tree of an operation, with constants worked out and zeros and ones dropped."""
    if all(isinstance(operand, float) for operand in operands):
        return float(eval(_source(operation, [repr(operand) for operand in operands]), _NAMESPACE))
    match operation, *operands:
        case ("*", 0.0, _) | ("*", _, 0.0) | ("/", 0.0, _):
            return 0.0
        case ("+", 0.0, kept) | ("+" | "-", kept, 0.0) | ("*", 1.0, kept) | ("*" | "/", kept, 1.0):
            return kept
    return (operation, *operands)


def joined(operation, trees):
    return functools.reduce(functools.partial(node, operation), trees)


def total(trees):
    return joined("+", [0.0, *trees])


def substituted(tree, replacements):
    if tree in replacements:
        return replacements[tree]
    if not isinstance(tree, tuple):
        return tree
    return node(tree[0], *(substituted(operand, replacements) for operand in tree[1:]))


def parts(*trees):
    """Returns every distinct subtree, each after its operands."""
    found = {}

    def visit(tree):
        if tree not in found:
            for operand in tree[1:] if isinstance(tree, tuple) else ():
                visit(operand)
            found[tree] = None

    for tree in trees:
        visit(tree)
    return list(found)


def variables(*trees):
    return {part for part in parts(*trees) if isinstance(part, str)}


def operations(trees, among):
    return [part for part in parts(*trees) if isinstance(part, tuple) and part[0] in among]


def jumps_with(tree, names):
    """Returns whether the tree can be discontinuous in one of those variables."""
    return any(variables(part) & set(names) for part in operations([tree], DISCONTINUOUS))


def compiled(*trees):
    """Returns a function from a mapping of the variables to a list of the trees' values."""
    names, lines = {}, ["def function(given):"]
    for part in parts(*trees):
        names[part] = repr(part) if isinstance(part, float) else f"v{len(lines)}"
        if isinstance(part, str):
            lines.append(f"{names[part]} = given[{part!r}]")
        elif isinstance(part, tuple):
            lines.append(f"{names[part]} = {_source(part[0], [names[operand] for operand in part[1:]])}")
    lines.append(f"return [{', '.join(names[tree] for tree in trees)}]")
    namespace = dict(_NAMESPACE)
    exec("\n    ".join(lines), namespace)
    return namespace["function"]
