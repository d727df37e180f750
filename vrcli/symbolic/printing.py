"""SymPy → text in the expression language, for showing a problem as it was understood."""

from sympy.printing.str import StrPrinter

from vrcli.symbolic.functions import Expr

_INFIX = {"less": "<", "at_most": "<=", "equal": "=="}
_SPELLED = {"absolute": "abs", "maximum": "max", "minimum": "min", "power": "pow"}


class _Printer(StrPrinter):  # type: ignore[misc]
    def _print_Function(self, expr: Expr) -> str:
        name, args = type(expr).__name__, [self._print(arg) for arg in expr.args]
        if name in _INFIX:
            return f"({args[0]} {_INFIX[name]} {args[1]})"
        return f"{_SPELLED.get(name, name)}({', '.join(args)})"

    def _print_Symbol(self, expr: Expr) -> str:
        return str(expr.name).removeprefix("$")

    def _print_Rational(self, expr: Expr) -> str:
        return f"{expr.p}/{expr.q}" if expr.q % 5 and expr.q < 1000 else repr(float(expr))

    def _print_Mul(self, expr: Expr) -> str:
        factor, rest = expr.as_coeff_Mul()
        if factor.q % 5 and factor.q < 1000:
            return str(super()._print_Mul(expr))
        return f"{self._print(factor)}*{self.parenthesize(rest, 50, strict=True)}"


def show(expr: Expr) -> str:
    return str(_Printer({"order": "none"}).doprint(expr)).replace("**", "^")
