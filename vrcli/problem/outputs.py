"""An output is a named function of expectations. All the expectations of a problem share one sample."""

from dataclasses import dataclass

from vrcli.symbolic.functions import Expr, Symbol

DEFAULT_OUTPUT = "value"
"""The name of the output of a payoff that is given as one expression."""


@dataclass(frozen=True)
class Expectation:
    """`symbol` stands for the mean of `integrand`, which is an expression of the Markov state at T.

    The integrand of a payoff is discounted and earns the source. One under mean, var, std or cov does
    neither.
    """

    symbol: Symbol
    integrand: Expr
    is_payoff: bool = True


@dataclass(frozen=True)
class Output:
    """`formula` gives the output from the expectations' symbols and parameters. A payoff's is one symbol."""

    name: str
    formula: Expr


@dataclass(frozen=True)
class Centre:
    """`symbol` is a parameter c that a pilot run sets to about the mean of `of`.

    var(e) = E[(e − c)²] − E[e − c]² for any c, and with c near the mean nothing cancels.
    """

    symbol: Symbol
    of: Expr
