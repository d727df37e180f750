"""The conclusion is put into a table and a few sentences, the same for the terminal and the page."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from vrcli.report.conclusion import CLEAR_GAIN, Comparison, Gain, Work
from vrcli.report.summary import FEWEST_REPETITIONS, Row, finest, grouped
from vrcli.report.tables import Table, filled, swept_columns
from vrcli.report.uncertainty import Mean, claimed_bias
from vrcli.report.wording import MISSING, duration, figures, printable, to_error

_SIGNS = {"": "", "at least": "≥ ", "at most": "≤ "}
_MOST_CROSSINGS = 6
# This is the chance that a mean lies outside its interval, to either side.
_OUTSIDE = 0.05
_SCALED = (
    "Gains are over the first. Time and cost are extrapolated from each estimator's finest cell as if only "
    "its paths grew, with training and overhead. A bias counts where the runs claim it or the reference "
    f"shows it. A measured comparison takes several ε and {FEWEST_REPETITIONS} repetitions."
)


def conclusion_table(comparisons: Sequence[Comparison], rows: Sequence[Row], swept: Sequence[str]) -> Table:
    lines = [(comparison, standing) for comparison in comparisons for standing in comparison.standings]
    is_scaled, is_by_rmse = comparisons[0].is_scaled, any(each.measure == "rmse" for each in comparisons)
    keys = swept_columns([comparison.sweep for comparison, _ in lines], swept)
    keys |= filled({"of " if "of" in swept else "of": [comparison.subject for comparison, _ in lines]})
    values = {
        "time": [_work(standing.time, duration) for _, standing in lines],
        "speed-up": [_gain(comparison.speed_up(standing)) for comparison, standing in lines],
        "cost": [_work(standing.cost, lambda cost: figures(cost, 2)) for _, standing in lines],
        "cost gain": [_gain(comparison.cost_gain(standing)) for comparison, standing in lines],
        "variance gain": [_gain(comparison.variance_gain(standing)) for comparison, standing in lines],
    }
    if len(comparisons) > 1:
        errors = [figures(comparison.error, 2) for comparison, _ in lines]
        values = {"RMSE" if is_by_rmse else "stderr": errors} | values
    notes = [_SCALED] if is_scaled else list(_rmse_notes(comparisons, rows))
    if left_out := [name for comparison in comparisons for name in comparison.left_out]:
        lacking = "a standard error" if is_scaled else f"an RMSE from {FEWEST_REPETITIONS} runs"
        notes.append(f"Left out, for want of a time or {lacking}: {_names(left_out)}.")
    labels = [printable(standing.estimator) for _, standing in lines]
    findings = list(_unlike(comparisons, rows))
    for subject, races in grouped(
        (each for each in comparisons if each.is_race), lambda each: each.subject
    ).items():
        winner = _winner(races[0]) if len(races) == 1 else _winners(races)
        if subject:
            winner = f"For the {subject}: {winner[0].lower()}{winner[1:]}"
        findings += [*_least_variance(races), winner, *_stalls(races)]
    findings += _crossings(comparisons)
    return Table("Conclusion", labels, keys, filled(values), notes, findings)


def _work(work: Work | None, written: Callable[[float], str]) -> str:
    if work is None:
        return MISSING
    return ("≤ " if work.is_bound else "") + written(work.amount)


def _gain(gain: Gain | None) -> str:
    return f"{_SIGNS[gain.bound]}{_factor(gain)}×" if gain else MISSING


def _factor(gain: Gain) -> str:
    return figures(float(f"{gain.factor:.2g}"), 2)


def _names(names: Iterable[str]) -> str:
    return ", ".join(map(printable, dict.fromkeys(names)))


def _unlike(comparisons: Sequence[Comparison], rows: Sequence[Row]) -> Iterator[str]:
    """Yields which estimators are not raced, and the bracket if they are the two bounds of one price."""
    by_subject = grouped((each for each in comparisons if each.subject), lambda each: each.subject)
    if not by_subject:
        return
    parts = (
        f"the {subject} ({_names(standing.estimator for each in alike for standing in each.standings)})"
        for subject, alike in by_subject.items()
    )
    yield f"These are different things, and are not raced against each other: {' and '.join(parts)}."
    bounds = grouped(finest(rows), lambda row: row.bound)
    if len({row.point for row in rows}) == 1 and {"lower", "upper"} <= bounds.keys():
        # The bound whose own interval is tightest, since the highest mean may only be the noisiest.
        lower = max(bounds["lower"], key=lambda row: _end(row, -1))
        upper = min(bounds["upper"], key=lambda row: _end(row, 1))
        low, high = _end(lower, -1), _end(upper, 1)
        has_biases = all(run.bias is not None for row in (lower, upper) for run in row.runs)
        if low <= high:
            yield (
                f"With 95% confidence the bounds put the price{'' if has_biases else ' on their grid'} "
                f"between {to_error(low, Mean.of(lower).stderr)} and {to_error(high, Mean.of(upper).stderr)}."
            )


def _end(row: Row, side: int) -> float:
    """Returns the lower (`side` −1) or upper end of a mean's interval, with the bias that its runs claim."""
    mean = Mean.of(row)
    return mean.value + side * (mean.margin(_OUTSIDE) + claimed_bias(row))


def _least_variance(comparisons: Sequence[Comparison]) -> Iterator[str]:
    comparison, *others = comparisons
    gains = [(each, gain) for each in comparison.standings if (gain := comparison.variance_gain(each))]
    if gains and not others:
        best, gain = max(gains, key=lambda pair: pair[1].factor)
        if gain.factor >= CLEAR_GAIN:
            name, first = printable(best.estimator), printable(comparison.standings[0].estimator)
            yield f"{name} has {_factor(gain)} times less variance per path than {first}."


def _winner(comparison: Comparison) -> str:
    measure = "an RMSE" if comparison.measure == "rmse" else "a standard error"
    verb = "would be" if comparison.is_scaled else "is"
    opening = f"To {measure} of {figures(comparison.error, 2)}"
    fastest, first = comparison.fastest, comparison.standings[0]
    name = printable(fastest.estimator)
    if len(comparison.standings) == 1:
        return f"Only {name} reaches {measure} of {figures(comparison.error, 2)}."
    if comparison.disputing:
        return (
            f"{opening}, {name} takes the least time, but its mean differs from that of "
            f"{_names(comparison.disputing)}. Without a `reference` to say which is nearer, none wins."
        )
    if unranked := comparison.unranked:
        return (
            f"{opening}, {name} takes {_work(fastest.time, duration)}, but cannot be ranked against a time "
            f"that is only bounded: {_names(each.estimator for each in unranked)}."
        )
    sentence = f"{opening}, {name} {verb} fastest"
    if close := comparison.too_close:
        sentence += f", with {_names(each.estimator for each in close)} too close to call"
    gain = comparison.speed_up(fastest)
    if gain is None or gain.factor < CLEAR_GAIN:
        return f"{sentence}."
    return (
        f"{sentence}: {gain.bound or 'about'} {_factor(gain)} times as fast as {printable(first.estimator)}."
    )


def _winners(comparisons: Sequence[Comparison]) -> str:
    """Returns a sentence that counts the sweep points by their outcome."""
    measure = "RMSE" if any(each.measure == "rmse" for each in comparisons) else "standard error"
    verb = "would be" if comparisons[0].is_scaled else "is"

    def outcome(comparison: Comparison) -> str:
        if comparison.disputing:
            return "means that differ leave the order open"
        if comparison.unranked:
            return "a time that is only bounded leaves the order open"
        if comparison.too_close:
            return "the fastest are too close to call"
        return f"{printable(comparison.fastest.estimator)} {verb} fastest"

    (commonest, points), *others = Counter(map(outcome, comparisons)).most_common()
    rest = "".join(f"; {other} at {number}" for other, number in others)
    return f"To a common {measure}, {commonest} at {points} of {len(comparisons)} sweep points{rest}."


def _stalls(comparisons: Sequence[Comparison]) -> Iterator[str]:
    for name in dict.fromkeys(name for comparison in comparisons for name in comparison.stalled):
        errors = [comparison.stalled[name] for comparison in comparisons if name in comparison.stalled]
        where = f" at {len(errors)} of {len(comparisons)} sweep points" if len(comparisons) > 1 else ""
        level = " to ".join(dict.fromkeys(figures(error, 2) for error in (min(errors), max(errors))))
        cause = (
            f"its bias may be up to {figures(max(errors), 2)}"
            if comparisons[0].is_scaled
            else f"its own stalls at {level}"
        )
        yield f"{printable(name)} does not reach that RMSE{where}: {cause}."


def _crossings(comparisons: Sequence[Comparison]) -> Iterator[str]:
    found = [(comparison, crossing) for comparison in comparisons for crossing in comparison.crossings]
    found.sort(key=lambda pair: pair[1].is_extrapolated)
    for comparison, crossing in found[:_MOST_CROSSINGS]:
        where = f" at {printable(comparison.point)}" if comparisons[0].point != comparisons[-1].point else ""
        if crossing.quantity == "cost":
            where += " in counted cost"
        caveat = " (extrapolated)" if crossing.is_extrapolated else ""
        yield (
            f"{printable(crossing.faster)} overtakes {printable(crossing.slower)}{where} "
            f"below an RMSE of {figures(crossing.rmse, 2)}{caveat}."
        )
    if len(found) > _MOST_CROSSINGS:
        yield f"crossings.csv has {len(found) - _MOST_CROSSINGS:,} more."


def _rmse_notes(comparisons: Sequence[Comparison], rows: Sequence[Row]) -> Iterator[str]:
    runs = min(row.repetitions for row in rows if row.repetitions >= FEWEST_REPETITIONS)
    is_race = any(comparison.is_race for comparison in comparisons)
    if is_race:
        yield (
            "The RMSE is the smallest that every estimator reached, leaving aside any that stalls. "
            "Time and cost are those of the cells around it, and gains are over the first."
        )
    known = 1 / math.sqrt(2 * runs)
    yield f"From {runs} runs an RMSE is known to {known:.0%}, and a time to about twice that."
    if any(standing.time.is_bound for comparison in comparisons for standing in comparison.standings):
        yield "≤ marks an estimator that was more accurate at every ε, and gives its quickest cell."
    if is_race and not any(comparison.crossings for comparison in comparisons):
        yield "No two fitted lines clearly cross in or near the measured range."
    if any(row.target and row.target.kind == "finest epsilon" for row in rows):
        yield "Without a reference, an estimator's bias at its finest ε is not counted."
