"""A study's conclusion, against invented runs whose times at any RMSE are known."""

import csv
import io

import pytest
from rich.console import Console
from synthetic import exactly, run, stored

import vrcli
from vrcli.cli.tables import print_report
from vrcli.report import write_report

GRID = [2.0**-k for k in range(2, 8)]


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("vrcli.report.pictures.draw", lambda report: [])


def printed(report):
    print_report(report, Console(file=(text := io.StringIO()), width=200))
    return text.getvalue()


@pytest.fixture
def conclude(tmp_path):
    """The lines of conclusion.csv and of crossings.csv, and the terminal's text."""

    def conclusion(runs):
        report = write_report(stored(tmp_path, runs, reference=1.0))
        files = (tmp_path / f"{name}.csv" for name in ("conclusion", "crossings"))
        return *(list(csv.DictReader(file.read_text("utf-8").splitlines())) for file in files), printed(
            report
        )

    return conclusion


def law(estimator, factor, slope, epsilons=GRID, **fields):
    """Runs whose RMSE is ε, and which take factor·ε^slope seconds."""
    runs = exactly(estimator, slope, epsilons, 40, **fields)
    return [each | {"seconds": factor * each["epsilon"] ** slope} for each in runs]


def numbers(lines, name):
    return [float(line[name]) for line in lines]


def test_times_speed_ups_and_a_crossing(conclude, tmp_path):
    # ε^−3 meets 10·ε^−2 at 0.1. The first stops at 2^−6, where they take 2^18 and 10·2^12 seconds.
    lines, (crossing,), text = conclude(law("plain", 1, -3, GRID[:-1]) + law("clever", 10, -2))
    assert numbers(lines, "error") == pytest.approx([2**-6] * 2)
    assert numbers(lines, "seconds") == pytest.approx([2**18, 10 * 2**12])
    assert numbers(lines, "speedup") == pytest.approx([1, 6.4])
    assert numbers(lines, "cost_gain") == pytest.approx([1, 64])
    assert {(line["measure"], line["baseline"], line["seconds_basis"]) for line in lines} == {
        ("rmse", "plain", "interpolated")
    }
    assert (crossing["faster"], crossing["slower"], crossing["extrapolated"]) == ("clever", "plain", "false")
    assert float(crossing["rmse"]) == pytest.approx(0.1)
    page = (tmp_path / "report.html").read_text("utf-8")
    for fact in ("6.4 times as fast as plain", "clever overtakes plain below an RMSE of 0.10."):
        assert fact in page and fact in "\n".join(text.splitlines()[-2:])


def test_a_crossing_beyond_the_points_is_called_extrapolated(conclude):
    _, (crossing,), text = conclude(law("plain", 1, -3) + law("clever", 500, -2))
    assert (float(crossing["rmse"]), crossing["extrapolated"]) == (pytest.approx(0.002), "true")
    assert "0.0020 (extrapolated)" in text and "plain is fastest" in text


def test_cost_lines_are_crossed_where_overhead_leaves_no_time_line(conclude):
    dear = [each | {"seconds": 5e-4, "cost": 10 * each["cost"]} for each in law("clever", 1, -2)]
    _, (crossing,), text = conclude(law("plain", 1, -3) + dear)
    assert (crossing["quantity"], float(crossing["rmse"])) == ("cost", pytest.approx(0.1))
    assert "clever overtakes plain in counted cost" in text


@pytest.mark.parametrize(("factor", "slope"), [(1e5, -2), (1.1, -2.97), (2, -3)])
def test_far_and_nearly_parallel_lines_give_no_crossing(conclude, factor, slope):
    assert conclude(law("plain", 1, -3) + law("other", factor, slope))[1] == []


def test_an_estimator_that_is_always_more_accurate_gets_a_bound(conclude):
    (_, line), _, text = conclude(law("plain", 1, -3, GRID[:3]) + law("clever", 0.01, -2, GRID[3:]))
    assert (line["seconds_basis"], line["speedup_bound"]) == ("at most", "at least")
    assert numbers([line], "speedup") == pytest.approx([2**12 / (0.01 * 2**10)])
    assert "≤ 10.2 s" in text and "≥ 400×" in text


def test_overhead_counts_where_the_common_rmse_falls_in_it(conclude):
    slow_start = [each | {"seconds": each["seconds"] + 1000} for each in law("clever", 1, -2)]
    (_, line), _, _ = conclude(law("plain", 1, -3, GRID[:2]) + slow_start)
    assert (float(line["seconds"]), line["seconds_basis"]) == (pytest.approx(1064), "interpolated")


def test_each_sweep_point_has_its_own_conclusion(conclude):
    runs = [
        each for d in (2, 8) for each in law("a", 4, -2, sweep={"d": d}) + law("b", d, -2, sweep={"d": d})
    ]
    lines, _, _ = conclude(runs)
    assert [line["d"] for line in lines] == ["2", "2", "8", "8"]
    assert numbers(lines, "speedup") == pytest.approx([1, 2, 1, 0.5])


def test_no_run_is_scaled_to_an_error_far_below_its_own(conclude):
    runs = [run("plain", 1.1, stderr=0.1, seconds=1.0), run("nearly_exact", 1.0, stderr=1e-7, seconds=2.0)]
    (_, line), _, _ = conclude(runs)
    assert (float(line["speedup"]), line["speedup_bound"]) == (pytest.approx(5000), "at least")


def test_single_runs_are_compared_by_efficiency(conclude):
    runs = [
        run("plain", 1.1, stderr=0.1, seconds=1.0, variance=50.0),
        run("clever", 1.01, stderr=0.01, seconds=4.0, variance=0.5),
        run("exact", 1.0, stderr=0.0),
        run("broken", error="overflow"),
    ]
    lines, _, text = conclude(runs)
    assert {(line["measure"], line["error"], line["seconds_basis"]) for line in lines} == {
        ("stderr", "0.01", "scaled")
    }
    assert numbers(lines, "speedup") == pytest.approx([1, 25])
    for fact in ("extrapolated", "exact, broken.", "100 times less variance"):
        assert fact in text


def test_a_bias_that_the_reference_shows_is_part_of_the_error(conclude):
    # The least error is 0.13 = √(0.12² + 0.05²). Plain paths reach it in (0.26/0.13)² times their time.
    runs = [run("plain", 1.0, stderr=0.26, seconds=1.0), *[run("coarse", 1.12, stderr=0.05, seconds=2.0)] * 4]
    lines, _, _ = conclude(runs)
    assert numbers(lines, "error") + numbers(lines, "seconds") == pytest.approx([0.13, 0.13, 4, 2])


def test_a_bias_at_one_size_is_not_forgotten_where_noise_hides_it(conclude):
    runs = [
        each
        for n, bias in ((2, 1.2), (10, 0.1))
        for each in (
            run("euler", 1 + bias, stderr=0.1, seconds=1.0, sweep={"n": n}),
            run("extrapolated", 1.0, stderr=0.15, seconds=2.0, sweep={"n": n}),
        )
    ]
    text = conclude(runs)[2]
    assert "extrapolated would be fastest at 2 of 2" in text and "euler does not reach" in text


def test_cells_are_quoted_and_not_the_fitted_line(conclude):
    dear = [
        each | {"cost": each["cost"] * (3 if each["epsilon"] == GRID[-1] else 1)} for each in law("a", 1, -2)
    ]
    lines, _, _ = conclude(dear + law("b", 1, -2))
    assert numbers(lines, "cost") == pytest.approx([3e6 * 4**7, 1e6 * 4**7])


def test_cpu_time_decides_where_it_is_recorded(conclude):
    busy = [each | {"cpu_seconds": each["seconds"], "seconds": 1e6} for each in law("a", 1, -2)]
    lines, _, text = conclude(busy + law("b", 4, -2))
    assert numbers(lines, "speedup") == pytest.approx([1, 0.25]) and "a is fastest" in text


def bound(side, runs, shift=0.0):
    return [each | {"details": {"bound": side}, "estimate": each["estimate"] + shift} for each in runs]


def test_the_bracket_of_a_price_allows_for_the_bias_that_the_runs_claim(conclude):
    runs = bound("lower", law("policy", 1, -2)) + bound("upper", law("dual", 0.1, -2))
    assert "the price between 0.747" in conclude([each | {"bias": 0.25} for each in runs])[2]


def test_a_lower_bound_is_raced_only_against_lower_bounds(conclude):
    lower, upper = bound("lower", law("policy", 1, -2)), bound("upper", law("dual", 0.1, -2))
    lines, crossings, text = conclude(lower + upper)
    assert [line["speedup"] for line in lines] == ["", ""] and not crossings
    assert "fastest" not in text and "not raced" in text and "on their grid between 0.997" in text
    lines, _, text = conclude(lower + upper + bound("lower", law("other", 4, -2)))
    assert [line["baseline"] for line in lines] == ["policy", "policy", "dual"]
    assert "For the lower bound: to an RMSE of 0.0078, policy is fastest." in text


def test_a_derivative_is_not_raced_against_a_value(tmp_path):
    delta = [each | {"estimate": each["estimate"] + 5} for each in law("d", 9, -2, settings={"wrt": "S"})]
    report = write_report(stored(tmp_path, law("a", 1, -2) + [each | {"method": "delta"} for each in delta]))
    assert not report.alarms and "the derivative in S (d)" in printed(report)


@pytest.mark.parametrize("epsilons", [GRID, GRID[-1:]])
def test_without_a_reference_estimators_that_disagree_have_no_winner(tmp_path, epsilons):
    wrong = [each | {"estimate": each["estimate"] + 0.1} for each in law("wrong", 1, -2, epsilons)]
    text = printed(write_report(stored(tmp_path, law("right", 9, -2, epsilons) + wrong)))
    assert "fastest" not in text and "its mean differs from that of right" in text


def test_one_estimator_has_nothing_to_be_compared_with(conclude):
    lines, crossings, text = conclude(law("plain", 1, -3))
    assert lines == crossings == [] and "Conclusion" not in text


def test_a_smoke_run_compares_and_prints_no_slope(tmp_path):
    config = {
        "sde": {"equations": ["dX = dW"], "initial": {"X": 0}, "horizon": 1},
        "payoff": "X + X^2/10",
        "reference": 0.1,
        "epsilon": [1e-3, 1e-4, 1e-5],
        "estimators": {"smc": {}, "pairs": {"method": "smc", "sampling": "antithetic"}},
    }
    with pytest.warns(UserWarning, match="smoke"):
        report = vrcli.run(config, out=tmp_path, smoke=True, workers=1, quiet=True)
    text = printed(report)
    assert not report.has_slopes and "Slopes" not in text
    assert "every run finished" in text and "aimed at" in text
    # A pair leaves X²/10, whose variance is 0.02 for two paths, against 1.02 for one.
    (comparison,) = report.comparisons
    assert comparison.variance_gain(comparison.standings[1]).factor == pytest.approx(25.5, rel=0.3)


def with_floor(estimator, bias, **fields):
    """Quick runs with a fixed bias, and a spread of ε."""
    return [each | {"estimate": each["estimate"] + bias} for each in law(estimator, 1e-3, -2, **fields)]


FIXED_PATHS = [
    each | {"estimate": 1 + 0.2 * (-1) ** k, "stderr": 0.2} for k, each in enumerate(law("stuck", 1, 0))
]


@pytest.mark.parametrize("stuck", [with_floor("stuck", 2), with_floor("stuck", 0.04), FIXED_PATHS])
def test_an_estimator_that_stalls_neither_sets_the_rmse_nor_wins(conclude, stuck):
    lines, _, text = conclude(stuck + law("plain", 1, -3) + law("clever", 10, -2))
    assert numbers(lines, "error") == pytest.approx([GRID[-1]] * 3)
    assert [line["seconds_basis"] for line in lines] == ["interpolated", "interpolated", "not reached"]
    assert "clever is fastest" in text and "stuck does not reach that RMSE" in text
    assert "Only plain reaches" in conclude(stuck + law("plain", 1, -3))[2]


def test_a_bias_that_falls_with_epsilon_is_no_stall(conclude):
    biased = [each | {"estimate": 1 + 10 * each["epsilon"]} for each in law("biased", 1, -2)]
    assert numbers(conclude(biased + law("plain", 1, -3))[0], "error") == pytest.approx([10 * GRID[-1]] * 2)


def test_a_bound_is_not_ranked_as_a_time(conclude):
    _, _, text = conclude(law("coarse", 1, -2, GRID[:3]) + law("fine", 1, -2, GRID[4:]))
    assert "fastest" not in text and "only bounded: fine." in text


def test_a_sweep_counts_only_clear_wins(conclude):
    runs = [
        each
        for d in (0.9, 1.1, 8)
        for each in law("a", 1, -2, sweep={"d": d}) + law("b", d, -2, sweep={"d": d})
    ]
    assert "too close to call at 2 of 3 sweep points; a is fastest at 1." in conclude(runs)[2]


@pytest.mark.parametrize("reference", [{"one": 0, "two": 1}, {"method": "smc", "steps": 1, "paths": 10**6}])
def test_every_output_is_reported(tmp_path, reference):
    config = {
        "sde": {"equations": ["dX = dW"], "initial": {"X": 0}, "horizon": 1},
        "payoff": {"one": "X", "two": "X^2", "three": "X + 3"},
        "reference": reference,
        "repetitions": 40,
        "estimators": {"smc": {"steps": 1, "paths": 2000}},
    }
    report = vrcli.run(config, out=tmp_path, workers=1, quiet=True)
    page = (report.folder / "report.html").read_text("utf-8")
    assert "first output, one." in printed(report) and "first output, one." in page and "three" in page
    one, two, three = lines = list(csv.DictReader((report.folder / "outputs.csv").read_text().splitlines()))
    assert [line["output"] for line in lines] == ["one", "two", "three"]
    # Four standard errors each: of a mean of 80,000 paths, and of an RMSE and a rate from 40 runs.
    assert numbers(lines, "mean") == pytest.approx([0, 1, 3], abs=4 * (2 / 80_000) ** 0.5)
    assert numbers([one, two], "rmse") == pytest.approx([2000**-0.5, 1000**-0.5], rel=4 / 80**0.5)
    assert min(numbers([one, two], "coverage")) > 0.95 - 4 * 0.035
    assert bool(three["rmse"]) == bool(three["coverage"]) == ("method" in reference)
