"""summary.csv and slopes.csv, against hand-computed statistics and invented runs with known slopes."""

import csv
import math

import numpy as np
import pytest
from synthetic import exactly, power_law, run, stored

from vrcli.report import Report
from vrcli.report.csv_files import slopes_csv, summary_csv
from vrcli.report.wording import duration, figures, to_error
from vrcli.study.folder import read_study

GRID = [2.0**-k for k in range(2, 8)]


@pytest.fixture
def tabulate(tmp_path):
    """The lines of summary.csv and of slopes.csv."""

    def tables(runs, **about):
        report = Report.of(read_study(stored(tmp_path, runs, **about)), tmp_path)
        files = summary_csv(report.rows, report.swept), slopes_csv(report.slopes, report.swept)
        return [list(csv.DictReader(data.decode().splitlines(keepends=True))) for data in files]

    return tables


def values(line, *names):
    return [float(line[name]) for name in names]


def test_a_summary_computed_by_hand(tabulate):
    cell = {"epsilon": 0.5, "sweep": {"n": 2}}
    runs = [
        run("a", 1.0, variance=4.0, seconds=1.0, cost=10, stderr=1.0, **cell),
        run("a", error="overflow", seconds=99.0, **cell),
        run("a", 2.0, variance=5.0, seconds=2.0, cost=20, stderr=1.0, **cell),
        run("a", 6.0, variance=9.0, seconds=6.0, cost=60, stderr=5.0, **cell),
    ]
    (line,), (slope,) = tabulate(runs, reference=4.0)
    expected = {"epsilon": 0.5, "n": 2, "repetitions": 3, "mean": 3, "stderr": math.sqrt(7 / 3), "bias": -1}
    expected |= {"rmse": math.sqrt(17 / 3), "variance": 6, "seconds": 3, "cost": 30, "failed": 1}
    assert list(line)[:12] == ["estimator", *expected]
    assert values(line, *expected, "run_stderr") == pytest.approx([*expected.values(), 3], rel=1e-15)
    assert (line["against"], line["reference"]) == ("reference", "4")
    released = "estimator,n,time_slope,time_low,time_high,cost_slope,cost_low,cost_high,points,note"
    assert ",".join(slope) == f"{released},time_points"


def test_one_repetition_has_the_runs_own_error(tabulate):
    (line,), _ = tabulate([run("a", 1.5, stderr=0.25)], reference=2.0)
    assert values(line, "stderr", "bias", "rmse") == [0.25, -0.5, 0.5]


def test_runs_that_all_missed_an_event_keep_their_error(tabulate):
    (line,), _ = tabulate([run("a", 0.0, stderr=0.5)] * 4)
    assert float(line["stderr"]) == 0.25


def test_without_a_reference_errors_are_against_the_finest_mean(tabulate):
    estimates = {("a", 0.1): (1, 3), ("a", 0.5): (5, 9), ("b", 0.5): (10, 14)}
    runs = [run(label, x, epsilon=epsilon) for (label, epsilon), own in estimates.items() for x in own]
    lines, _ = tabulate([*runs, run("a", epsilon=0.01, error="overflow")])
    assert [line["epsilon"] for line in lines] == ["0.5", "0.1", "0.01", "0.5"]
    assert values(lines[0], "bias", "rmse", "reference") == pytest.approx([5, math.sqrt(29), 2])
    assert values(lines[1], "bias", "rmse") == pytest.approx([0, 1])
    assert float(lines[3]["reference"]) == 12
    assert {line["against"] for line in lines} == {"finest epsilon"}
    assert "finest epsilon" in tabulate(exactly("a", -2, GRID))[1][0]["note"]


def test_with_neither_reference_nor_epsilon_no_error_is_invented(tabulate):
    (line,), _ = tabulate([run("a", 1.0), run("a", 2.0)])
    assert (line["bias"], line["rmse"], line["against"]) == ("", "", "")


def test_bounds_are_labelled(tabulate):
    duals = [
        run(
            "dual", upper, details={"bound": "upper", "lower": lower, "lower_stderr": 9, "gap": upper - lower}
        )
        for lower, upper in ((1.0, 4.0), (2.0, 6.0))
    ]
    (dual, policy), _ = tabulate([*duals, run("policy", 1.0, details={"bound": "lower"})])
    assert (dual["bound"], policy["bound"], policy["gap"]) == ("upper", "lower", "")
    assert values(dual, "mean", "lower", "lower_stderr", "gap") == pytest.approx([5, 1.5, 0.5, 3.5])


def test_slopes_of_exact_power_laws(tabulate):
    laws = {("a", 2): -2.5, ("a", 5): -3, ("b", 2): -1.5}
    runs = [
        each for (label, d), slope in laws.items() for each in exactly(label, slope, GRID, sweep={"d": d})
    ]
    _, lines = tabulate(runs, reference=1.0)
    for line, ((label, d), slope) in zip(lines, laws.items(), strict=True):
        assert (line["estimator"], line["d"], line["points"]) == (label, str(d), "6")
        assert values(line, "time_slope", "cost_slope") == pytest.approx([slope] * 2, abs=1e-6)


def test_slopes_are_unbiased_and_their_intervals_cover(tabulate):
    runs = [each for seed in range(200) for each in power_law(f"e{seed}", -2, GRID[:4], 10, seed)]
    lines = tabulate(runs, reference=1.0)[1]
    slope, low, high = np.array([values(line, "cost_slope", "cost_low", "cost_high") for line in lines]).T
    # A slope has a standard deviation of 0.3, so their mean has 0.02. Plain least squares gives −1.85.
    assert slope.mean() == pytest.approx(-2, abs=0.05)
    assert 0.92 <= np.mean((low < -2) & (high > -2)) <= 0.98


@pytest.mark.parametrize(
    ("cost", "floors"),
    [(lambda work: max(work, 2e8), 2), (lambda work: work + 6e7, 3), (lambda work: work, 0)],
    ids=["smallest sample", "fixed cost", "none"],
)
def test_cells_on_a_floor_are_in_neither_fit(tabulate, cost, floors):
    runs = [each | {"cost": round(cost(each["cost"]))} for each in exactly("a", -2, GRID, 10)]
    cells, (line,) = tabulate(runs, reference=1.0)
    assert [cell["floor"] for cell in cells] == ["true"] * floors + ["false"] * (6 - floors)
    assert values(line, "points", "time_points") == [6 - floors] * 2
    assert float(line["cost_slope"]) == pytest.approx(-2, abs=0.1)


@pytest.mark.parametrize(("smallest", "floors"), [(1, 0), (2048, 4), (10**6, 6)])
def test_levels_at_their_smallest_sample_are_a_floor(tabulate, smallest, floors):
    """Each halving of ε adds a level, so a cost that is all floor still lies on a line, of slope −1."""

    def multilevel(each):
        steps = 2 ** np.arange(round(-math.log2(each["epsilon"])) + 1)
        paths = np.maximum(smallest, np.ceil(64 * each["epsilon"] ** -2 * steps**-1.25))
        levels = [
            {"paths": n, "cost": float(c), "mean": 1, "variance": 1}
            for n, c in zip(paths, steps, strict=True)
        ]
        return each | {"cost": int(paths @ steps), "details": {"levels": levels}}

    cells, (line,) = tabulate(list(map(multilevel, exactly("a", -2, GRID, 10))), reference=1.0)
    assert [cell["floor"] for cell in cells] == ["true"] * floors + ["false"] * (6 - floors)
    assert "on the floor" in line["note"] if floors else float(line["cost_slope"]) < -2


def test_a_table_gives_no_error_that_it_cannot_know(tmp_path):
    def results(**about):
        runs = [run("a", 1 + shift, epsilon=0.1) for shift in (0.01, -0.02)]
        return Report.of(read_study(stored(tmp_path, runs, **about)), tmp_path).measurements[0]

    assert "bias" not in results().values
    for stderr, is_noted in ((0.1, True), (0.001, False)):
        notes = " ".join(results(reference=1.0, reference_stderr=stderr).notes)
        assert ("reference's own standard error" in notes) == is_noted


def test_sizes_that_jump_are_no_floor(tabulate):
    costs = dict(zip(GRID, (100, 400, 3200), strict=False))
    runs = [each | {"cost": costs[each["epsilon"]]} for each in exactly("a", -2, GRID[:3], 20)]
    assert float(tabulate(runs, reference=1.0)[1][0]["cost_slope"]) == pytest.approx(-2.5)


def test_an_rmse_that_bends_where_the_time_is_fitted_gets_a_note(tabulate):
    runs = exactly("a", -2, GRID, 100, overhead=0.2)
    slowed = [
        each | {"estimate": 1 + (each["estimate"] - 1) * max(GRID[3] / each["epsilon"], 1) ** 0.5}
        for each in runs
    ]
    assert "timed ones differ" in tabulate(slowed, reference=1.0)[1][0]["note"]
    assert tabulate(runs, reference=1.0)[1][0]["note"] == ""


def test_the_time_slope_is_of_cpu_time(tabulate):
    runs = [each | {"cpu_seconds": each["seconds"], "seconds": 50.0} for each in exactly("a", -2, GRID)]
    cells, (line,) = tabulate(runs, reference=1.0)
    assert values(cells[0], "seconds", "cpu_seconds") == pytest.approx([50, 0.016])
    assert float(line["time_slope"]) == pytest.approx(-2)


def test_an_rmse_has_an_interval_and_runs_a_coverage(tabulate):
    runs = [each for seed in range(300) for each in power_law(f"e{seed}", -2, [0.5], 10, seed)]
    runs = [each | {"low": each["estimate"] - 0.5, "high": each["estimate"] + 0.5} for each in runs]
    cells = tabulate(runs, reference=1.0)[0]
    low, high, coverage = np.array([values(cell, "rmse_low", "rmse_high", "coverage") for cell in cells]).T
    # Three standard errors each: of a rate of 95% in 300, and of 68% in 3,000.
    assert np.mean((low < 0.5) & (high > 0.5)) == pytest.approx(0.95, abs=0.038)
    assert coverage.mean() == pytest.approx(0.683, abs=0.026)


def multilevel_runs(label, random, count=20):
    """Corrections with α = 1, β = 2 and γ = 1, whose finest mean is hardly above its noise in one run."""
    for number in range(count):
        levels = [
            {"steps": n, "paths": 100, "mean": 1 / n + 0.03 * random.normal(), "variance": n**-2.0, "cost": n}
            for n in (1, 2, 4, 8, 16, 32)[number % 4 == 0 : 6 if number == 0 else 5]
        ]
        levels[0]["mean"] = 10.0
        yield run(label, 1.0, details={"levels": levels, "alpha": 9.0, "beta": 9.0, "gamma": 9.0})


def test_multilevel_rates_are_pooled_over_runs(tmp_path):
    random = np.random.default_rng(0)
    runs = [each for number in range(100) for each in multilevel_runs(f"e{number}", random)]
    ladders = [ladder for (ladder,) in Report.of(read_study(stored(tmp_path, runs)), tmp_path).ladders]
    assert [level["steps"] for level in ladders[0].levels] == [1, 2, 4, 8, 16]
    assert ladders[0].levels[1]["mean"] == pytest.approx(0.5, abs=4 * 0.03 / 15**0.5)
    assert [ladders[0].rates[letter].value for letter in "βγ"] == pytest.approx([2, 1])
    alpha, margin = np.array([(each.rates["α"].value, each.rates["α"].margin) for each in ladders]).T
    # By the delta method each α has a standard error of 0.08.
    assert alpha.mean() == pytest.approx(1, abs=3 * 0.008)
    assert margin.mean() == pytest.approx(2.09 * 0.08, rel=0.15)
    assert np.mean(abs(alpha - 1) < margin) > 0.95 - 3 * 0.022


def test_intervals_cover_the_true_slope(tabulate):
    runs = [each for seed in range(120) for each in power_law(f"e{seed}", -2.5, GRID[:5], 20, seed)]
    low, high = np.array(
        [values(line, "cost_low", "cost_high") for line in tabulate(runs, reference=1.0)[1]]
    ).T
    # A rate of 95% over 120 trials has a standard error of 2%.
    assert np.mean((low < -2.5) & (high > -2.5)) > 0.95 - 3 * 0.02
    # Each log RMSE has a variance of 1/40, which the delta method turns into a width of 0.7.
    assert np.mean(high - low) == pytest.approx(0.7, rel=0.15)


@pytest.mark.parametrize(
    ("runs", "about", "note"),
    [
        (power_law("a", -2, GRID, 4), {}, "few repetitions"),
        (power_law("a", -2, GRID, 20), {"reference_stderr": 0.004}, "noisy reference"),
    ],
)
def test_a_note_says_what_dominates(tabulate, runs, about, note):
    _, (line,) = tabulate(runs, **{"reference": 1.0} | about)
    assert note in line["note"]
    assert math.isfinite(float(line["time_slope"]))


@pytest.mark.parametrize(
    ("runs", "reference", "note"),
    [
        (power_law("a", -2, GRID[:3], 3), 1.0, "noise dominates"),
        (power_law("a", -2, [0.1, 0.09, 0.08], 20), 1.0, "noise dominates"),
        (power_law("a", -2, GRID, 1), 1.0, "one repetition"),
        (power_law("a", -2, GRID[::5], 20), 1.0, "too few points"),
        (power_law("a", -2, GRID, 20), 3.0, "wrong reference"),
    ],
)
def test_no_slope_is_given_that_the_points_cannot_support(tabulate, runs, reference, note):
    _, (line,) = tabulate(runs, reference=reference)
    assert note in line["note"]
    assert {cell for name, cell in line.items() if name.endswith(("slope", "low", "high"))} == {""}


def test_overhead_is_marked_and_left_out_of_the_time_fit(tabulate):
    # The work takes 16 ms, 64 ms, 256 ms and so on, so a line through every point would have a slope of −1.3.
    cells, (line,) = tabulate(exactly("a", -2, GRID, 20, overhead=0.2), reference=1.0)
    assert [cell["overhead"] for cell in cells] == ["true"] * 3 + ["false"] * 3
    assert (line["points"], line["time_points"]) == ("6", "3")
    assert values(line, "time_slope", "cost_slope") == pytest.approx([-2, -2], abs=0.15)


def test_runs_that_are_all_overhead_have_only_a_cost_slope(tabulate):
    cells, (line,) = tabulate([each | {"seconds": 5e-4} for each in exactly("a", -2, GRID)], reference=1.0)
    assert {cell["overhead"] for cell in cells} == {"true"}
    assert line["time_slope"] == "" and "overhead" in line["note"]
    assert float(line["cost_slope"]) == pytest.approx(-2)


def test_a_noisy_reference_widens_the_interval(tabulate):
    runs = power_law("a", -2, GRID, 50)
    exact, noisy = (tabulate(runs, reference=1.0, reference_stderr=error)[1][0] for error in (0.0, 0.01))
    assert float(noisy["cost_low"]) < float(exact["cost_low"]) - 0.1


def test_cells_with_no_run_or_no_error_are_left_out_of_the_fit(tabulate):
    gaps = [run("a", epsilon=0.001, error="overflow"), run("a", 1.0, epsilon=0.002)]
    others = [run("dead", epsilon=0.1, error="overflow"), *(run("exact", 1.0, epsilon=e) for e in GRID)]
    cells, (fitted, dead, exact) = tabulate([*exactly("a", -2, GRID), *gaps, *others], reference=1.0)
    assert float(fitted["time_slope"]) == pytest.approx(-2)
    assert "left out 2 of 8" in fitted["note"]
    assert (dead["time_slope"], dead["points"], dead["note"]) == ("", "0", "no slope: no run finished")
    assert (exact["cost_slope"], exact["points"]) == ("", "0")
    assert [cells[7][name] for name in ("repetitions", "failed", "mean", "rmse")] == ["0", "1", "", ""]


@pytest.mark.parametrize("label", ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "  =1"])
def test_formulas_stay_text_and_numbers_stay_numbers(tabulate, label):
    (line,), (slope,) = tabulate([run(label, -1e-7 / 3, sweep={"rho": -0.5})])
    assert line["estimator"] == slope["estimator"] == f"'{label}"
    assert values(line, "rho", "mean") == [-0.5, -1e-7 / 3]


def test_other_labels_are_kept_as_they_are(tabulate):
    label = 'σ, "quoted"\r\nline = 2'
    assert tabulate([run(label, 1.0)])[0][0]["estimator"] == label


def test_a_swept_name_does_not_replace_a_column(tabulate):
    (line,), _ = tabulate([run("a", 1.0, variance=7.0, sweep={"variance": 0.04})])
    assert values(line, "variance", "sweep.variance") == [7, 0.04]


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (42.957113, 0.0123, "42.957"),
        (42.957113, 0.0999, "42.96"),
        (0.002069305, 3.1e-6, "0.0020693"),
        (-0.00004, 0.2, "0.00"),
        (123456.7, 12, "123457"),
        (1.234567e9, 2e5, "1.23457e9"),
        (3.21456e-9, 4e-12, "3.2146e-9"),
        (10.459672, 0, "10.459672"),
    ],
)
def test_digits_follow_the_error(value, stderr, text):
    assert to_error(value, stderr) == text


def test_short_forms():
    assert [figures(x, 2) for x in (0.000996, 9.96, 5.4e-5, 2.5e10, None)] == [
        "0.0010",
        "10",
        "5.4e-5",
        "2.5e10",
        "-",
    ]
    assert [duration(x) for x in (0.00042, 0.25, 12.34)] == ["0.42 ms", "250 ms", "12.3 s"]


def test_overhead_may_dominate_the_dearest_cell_too(tabulate):
    work = dict(zip(GRID, [(0.018, 200), (0.017, 200), (0.018, 260), (0.021, 390)], strict=False))
    runs = [
        each | dict(zip(("seconds", "cost"), work[each["epsilon"]], strict=True))
        for each in exactly("a", -2, list(work), 20)
    ]
    cells, (line,) = tabulate(runs, reference=1.0)
    assert {cell["overhead"] for cell in cells} == {"true"} and line["time_slope"] == ""


@pytest.mark.parametrize("change", [{}, {"seconds": 5e-4}, {"seconds": 0.0}, {"cost": 0}])
@pytest.mark.parametrize("repetitions", [3, 20])
def test_every_missing_slope_has_a_reason(tabulate, change, repetitions):
    runs = [each | change for each in power_law("a", -2, GRID[:3], repetitions)]
    _, (line,) = tabulate(runs, reference=1.0)
    for name in ("time", "cost"):
        is_explained = "no slope:" in line["note"] or f"no {name} slope:" in line["note"]
        assert is_explained == (line[f"{name}_slope"] == "")


def test_runs_of_one_size_have_no_slope(tabulate):
    _, (line,) = tabulate(power_law("a", 0, GRID[:4], 20), reference=1.0)
    assert line["cost_slope"] == line["time_slope"] == "" and "cost the same" in line["note"]
