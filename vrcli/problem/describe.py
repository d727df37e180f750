"""A problem → lines of text that say how it was understood."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import sympy as sp

from vrcli.problem.describe_draws import written_draws
from vrcli.problem.describe_events import describe_events
from vrcli.problem.outputs import DEFAULT_OUTPUT
from vrcli.problem.problem import Problem
from vrcli.symbolic.algebra import evaluate, extent, substitute
from vrcli.symbolic.draws import Drawn
from vrcli.symbolic.functions import ZERO, Expr
from vrcli.symbolic.printing import show
from vrcli.symbolic.tables import Table

_MOST_EQUATIONS, _MOST_LISTED, _MOST_TERMS = 24, 24, 2000


def describe(problem: Problem, swept: Iterable[str] = (), calculus: str = "ito") -> tuple[str, ...]:
    """In Itô form, with indices unrolled, definitions written out and nonnegative states floored."""
    model = problem.model
    rows = range(len(model.states))
    shown = rows if len(rows) <= _MOST_EQUATIONS else [*rows[: _MOST_EQUATIONS - 2], None, rows[-1]]
    lines = [f"… ({len(rows)} equations in all)" if row is None else _equation(problem, row) for row in shown]
    if calculus != "ito":
        lines.append("(the Itô form of the Stratonovich equations)")
    draws = written_draws([start for _, start in model.random_starts], Drawn.PER_PATH)
    random = {x: substitute(start, draws.forms) for x, start in model.random_starts}
    starts = [
        f"{x}(0) = {_shown(random[x], problem) if x in random else _figure(value)}"
        for x, value in zip(model.states, problem.initial, strict=True)
    ]
    end = "until every path has stopped" if problem.is_open_ended else f"T = {_figure(problem.horizon)}"
    lines += [f"{_listed(starts)}, {end}", *_correlation(problem)]
    if draws.notes:
        lines.append(f"drawn once for each path: {_listed(draws.notes)}")
    lines += describe_events(problem, lambda expr: _shown(expr, problem))
    lines += _outputs(problem)
    lines += [
        f"{key} = {_shown(x, problem)}" for key in ("discount", "source") if (x := getattr(model, key)) != 0
    ]
    if problem.exercise:
        dates = _listed([_figure(time) for time in problem.exercise], 6)
        lines.append(f"exercise at t = {dates} ({len(problem.exercise)} in all)")
    lines += map(_table, problem.tables.values())
    values = [f"{x} = {_figure(value)}" for x, value in problem.scope.values.items() if x.name[0] != "$"]
    if values:
        lines.append(f"with {_listed(values)}" + " (the sweep's first point)" * bool(list(swept)))
    return tuple(lines)


def _table(table: Table) -> str:
    sizes = " × ".join(f"{len(points):,}" for points in table.points)
    spans = " × ".join(f"[{_figure(points.min())}, {_figure(points.max())}]" for points in table.points)
    values = f"{_figure(table.values.min())} to {_figure(table.values.max())}"
    return (
        f"table {table.name}: {table.interpolation} on {sizes} points in {spans}, with values from {values}"
    )


def _equation(problem: Problem, row: int) -> str:
    model, terms = problem.model.with_coefficients_floored(), []
    for coefficient, name in zip(
        (model.drift[row], *model.diffusion[row]), ("dt", *problem.driver_names), strict=True
    ):
        if coefficient != 0:
            text = f"({_shown(coefficient, problem)})" if coefficient.is_Add else _shown(coefficient, problem)
            terms.append({"1": name, "-1": f"-{name}"}.get(text, f"{text} * {name}"))
    return f"d{model.states[row]} = " + (" + ".join(terms).replace(" + -", " - ") or "0")


def _correlation(problem: Problem) -> Iterator[str]:
    names, values = problem.driver_names, problem.scope.values
    entries: Mapping[Expr, float] = {x: evaluate(x, values) for x in set().union(*problem.model.correlation)}
    pairs = list(zip(*np.triu_indices(len(names), 1), strict=True))
    found = [entries[problem.model.correlation[i][j]] for i, j in pairs]
    if len(found) > 1 and len(set(found)) == 1 and found[0]:
        yield f"corr = {_figure(found[0])} for every pair of {_listed(names, 6)}"
    elif any(found):
        texts = [
            f"corr({names[i]}, {names[j]}) = {_figure(x)}"
            for (i, j), x in zip(pairs, found, strict=True)
            if x
        ]
        yield _listed(texts)


def _outputs(problem: Problem) -> Iterator[str]:
    """Yields a line for each output. A statistic is shown in the means that it is estimated from."""
    model = problem.model
    written: dict[Expr, Expr] = {centre.symbol: ZERO for centre in model.centres}
    for carried in model.path_states:
        written[carried.symbol] = substitute(carried.written, written)
    payoffs = {each.symbol: each.integrand for each in model.expectations if each.is_payoff}
    for each, output in zip(model.expectations[: len(payoffs)], model.outputs, strict=False):
        written[each.symbol] = sp.Symbol(output.name)
    for each in model.expectations[len(payoffs) :]:
        written[each.symbol] = sp.Function("mean")(substitute(each.integrand, written))
    for position, output in enumerate(model.outputs):
        if _MOST_EQUATIONS - 1 <= position < len(model.outputs) - 1:
            if position == _MOST_EQUATIONS - 1:
                yield f"… ({len(model.outputs):,} outputs in all)"
        elif position < len(payoffs):
            label = "payoff" if output.name == DEFAULT_OUTPUT else f"payoff {output.name}"
            yield f"{label} = {_shown(substitute(payoffs[output.formula], written), problem)}"
        else:
            yield f"statistic {output.name} = {_shown(substitute(output.formula, written), problem)}"


def _shown(expr: Expr, problem: Problem) -> str:
    terms = extent(expr)[0]
    return show(expr, problem.scope.values) if terms <= _MOST_TERMS else f"[an expression of {terms:,} terms]"


def _figure(value: float) -> str:
    return f"{value:.10g}"


def _listed(texts: Sequence[str], most: int = _MOST_LISTED) -> str:
    return ", ".join(texts if len(texts) <= most else [*texts[: most - 2], "…", texts[-1]])
