"""The pictures, the page and the terminal's tables."""

import base64
import io
import itertools
import re
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from rich.cells import cell_len
from rich.console import Console
from support import shipped, solve
from synthetic import exactly, power_law, run, stored

from vrcli.cli.tables import print_report
from vrcli.report import Report, write_report
from vrcli.report.pictures import complexity, estimates, multilevel, sweep
from vrcli.report.pictures.sheet import PHONE, SETTINGS, own_style
from vrcli.study.folder import read_study

pytestmark = pytest.mark.filterwarnings("error")

GRID = [2.0**-k for k in range(2, 6)]
LABELS = ["_hidden", r"$\frac{$", "[bold]x[/] :smile:", "<img src=x>", "\x1b[2J日本"]
DUAL = {"bound": "upper", "lower": 13.89, "lower_stderr": 0.004, "gap": 0.08}


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def unwritten(folder, runs, **about):
    return Report.of(read_study(stored(folder, runs, **about)), folder)


def printed(report, width=80, encoding="utf-8"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    print_report(report, Console(file=stream, width=width, force_terminal=False))
    stream.seek(0)
    return stream.read()


def pictures(folder):
    return sorted(path.stem for path in folder.glob("*.png"))


def texts(sheet):
    return [text.get_text() for text in sheet.figure.findobj(Text)]


def swept(**sweeps):
    return [run("a", 1.0 + n, variance=4.0 * n, sweep={"n": n, **sweeps}) for n in (4, 1, 9)]


@pytest.mark.parametrize(
    ("runs", "reference", "drawn"),
    [
        (exactly("a", -2, GRID, 20), None, ["complexity"]),
        (swept(), None, ["sweep"]),
        (
            [run("a", 1.0, sweep={"w": w}, stderr=None, variance=None) for w in ([1, 2], [3, 4])],
            None,
            ["sweep"],
        ),
        (
            [r for d in (2, 5) for r in power_law("a", -2, GRID, 2, sweep={"d": d})],
            1.0,
            ["complexity", "sweep"],
        ),
        ([run("a", 1.5, epsilon=0.1)], 1.0, ["complexity", "estimates"]),
        ([run("a", 1.0, epsilon=e, stderr=0.0, seconds=0.0, cost=0) for e in GRID], 1.0, ["estimates"]),
        (
            [run("a", 1e200 * (1 + e), epsilon=e, details={"levels": 3}) for e in GRID],
            1e200,
            ["complexity", "estimates"],
        ),
        ([run("a", epsilon=0.1, error="overflow")], 1.0, []),
        ([], None, []),
    ],
)
def test_each_kind_of_study_gets_its_pictures(tmp_path, runs, reference, drawn):
    (stored(tmp_path, runs, reference) / "levels.png").write_bytes(b"from an earlier config")
    assert printed(write_report(tmp_path))
    assert pictures(tmp_path) == drawn
    others = {path.name for path in tmp_path.iterdir() if path.suffix != ".png"}
    tables = {f"{name}.csv" for name in ("summary", "slopes", "conclusion", "crossings")}
    assert others == {"runs.jsonl", "manifest.json", "report.html", *tables}


def test_complexity_shows_time_against_rmse_with_its_slope(tmp_path):
    runs = [
        run("a", 1 + sign * e, epsilon=e, seconds=max(e**-2, 50), cost=e**-2)
        for e in GRID
        for sign in (1, -1) * 10
    ]
    report = unwritten(tmp_path, runs, reference=1.0)
    sheet = complexity.draw(report)
    time, cost = sheet.figure.axes
    hollow, points, fit = time.lines
    assert (time.get_xscale(), time.get_yscale()) == ("log", "log")
    assert (hollow.get_xydata().tolist(), hollow.get_markerfacecolor()) == ([[GRID[0], 50]], "white")
    assert points.get_xydata() == pytest.approx(np.array([[e, e**-2] for e in GRID[1:]]))
    assert fit.get_ydata() == pytest.approx([GRID[-1] ** -2, GRID[1] ** -2])
    assert len(cost.lines[0].get_xdata()) == len(GRID)
    assert sum(text.startswith("a: slope −2.00 [") for text in texts(sheet)) == 2
    assert re.findall(r"\*\S+ s", printed(report)) == ["*50.0 s"]


@pytest.mark.parametrize("description", ["A call, " * 40 + "at last", "W" * 150], ids=["words", "wide"])
def test_titles_are_whole_and_inside_the_picture(tmp_path, description):
    point = {f"a_long_parameter_name_{k}": 0.125 for k in range(5)}
    runs = [each for n in (1, 2) for each in exactly("a", -2, GRID, 20, sweep={"n": n, **point})]
    report = unwritten(tmp_path, runs, reference=1.0, description=description)
    for kind in (complexity, sweep):
        figure = kind.draw(report).figure
        renderer = FigureCanvasAgg(figure).get_renderer()
        titles = [text for text in figure.findobj(Text) if "name_0" in text.get_text()]
        assert "".join(figure.texts[0].get_text().split()) == "".join(description.split())
        assert titles and all(name in title.get_text() for title in titles for name in point)
        boxes = [text.get_window_extent(renderer) for text in (*figure.texts, *titles) if text.get_text()]
        assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_dagger_is_on_the_panel_that_it_is_about_and_the_dotted_line_is_explained(tmp_path):
    runs = [each | {"seconds": 5e-4} for each in exactly("a", -2, GRID, 20)] + exactly("b", -2, GRID, 20)
    sheet = complexity.draw(unwritten(tmp_path, runs, reference=1.0))
    daggers = [["†" in text.get_text() for text in legend.get_texts()] for legend in sheet.figure.legends]
    assert daggers == [[True, False], [False, False]]
    assert any("dotted line" in text for text in texts(sheet))


@pytest.mark.parametrize("kind", [complexity, estimates, multilevel, sweep])
def test_a_narrow_picture_has_every_panel_and_cuts_no_text(tmp_path, kind):
    levels = [{"steps": 2**k, "paths": 4 ** (8 - k), "mean": 2.0**-k, "variance": 4.0**-k} for k in range(4)]
    points = [{"n": 1}, {"n": 2}] if kind is sweep else [{}]
    runs = [
        each
        for label, point in itertools.product(("a", "a_label_that_is_rather_long_" * 2), points)
        for each in exactly(label, -2, GRID, 20, sweep=point, details={"levels": levels, **DUAL})
    ]
    report = unwritten(tmp_path, runs, reference=1.0, description="A call, " * 20)
    with matplotlib.rc_context(SETTINGS):
        figure = kind.draw(report, PHONE).figure
        renderer = FigureCanvasAgg(figure).get_renderer()
        assert len(figure.axes) == len(kind.draw(report).figure.axes)
        boxes = [each.get_tightbbox(renderer) for each in (*figure.axes, *figure.legends, figure.texts[0])]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_sweep_shows_estimates_and_deviations_for_each_other_value(tmp_path):
    sheet = sweep.draw(unwritten(tmp_path, swept(K=90) + swept(K=110)))
    left, right, *_ = sheet.figure.axes
    assert [axes.get_title("left") for axes in sheet.figure.axes] == ["K = 90"] * 2 + ["K = 110"] * 2
    assert left.get_xlabel() == "n"
    assert [bar[:, 1].tolist() for bar in left.collections[0].get_segments()] == [
        [1.8, 2.2],
        [4.8, 5.2],
        [9.8, 10.2],
    ]
    assert right.lines[0].get_xydata().tolist() == [[1, 2], [4, 4], [9, 6]]


def test_runs_that_agree_by_chance_keep_their_error_bar(tmp_path):
    (row,) = unwritten(tmp_path, [run("a", 1 + k * 1e-9, stderr=0.5) for k in range(4)]).rows
    assert [mark.margin for mark in estimates.marks(row)] == [0.5]


def test_bounds_are_called_bounds(tmp_path):
    report = unwritten(
        tmp_path, [run("dual", 13.97, details=DUAL), run("policy", 13.88, details={"bound": "lower"})]
    )
    assert {"dual, upper bound", "dual, lower bound", "policy, lower bound"} <= set(
        texts(estimates.draw(report))
    )
    text = printed(report)
    assert "dual (upper bound)" in text and "policy (lower bound)" in text
    assert ["dual", "13.8900", "0.0040", "13.97", "0.10", "0.080"] in [
        line.split() for line in text.splitlines()
    ]


def test_users_text_stays_text(tmp_path):
    runs = [
        each for label in LABELS for each in power_law(label, -2, GRID[:2], 2, warnings=["<b>careful</b>"])
    ]
    about = {"description": "<script>alert(1)</script> $^$", "equations": ["dX = (X<a) * dt"]}
    with matplotlib.rc_context({"text.usetex": True}):
        report = write_report(stored(tmp_path, [*runs, run("a", error="<i>overflow")], 1.0, **about))
    shown = [label.replace("\x1b", r"\x1b") for label in LABELS]
    page, terminal = Page(tmp_path), printed(report)
    with own_style():
        legend = [text.partition(": slope")[0] for text in texts(complexity.draw(report))]
    for label in shown:
        assert label in page.text and label in terminal and label in legend
    for text in (about["description"], *about["equations"], "<b>careful</b>", "<i>overflow"):
        assert text in page.text
    assert "\x1b" not in terminal + page.text
    assert not {"script", "b", "i"} & {tag for tag, _ in page.tags}


def test_the_page_holds_everything_and_asks_for_nothing(tmp_path):
    results = {epsilon: solve("mlmc", shipped("asian"), epsilon) for epsilon in (0.2, 0.1)}
    runs = [
        run("ml", r.estimate, epsilon=e, details=r.details, settings=r.settings) for e, r in results.items()
    ]
    write_report(stored(tmp_path, runs, 7.43422, hardware={"processor": "Z80"}, versions={"numpy": "2.0"}))
    page = Page(tmp_path)
    links = [
        value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")
    ]
    assert all(link.startswith("data:") for link in links) and "url(" not in page.text
    inline = [base64.b64decode(link.partition(",")[2]) for link in links if "image/png" in link]
    assert inline == [
        (tmp_path / name).read_bytes() for name in ("estimates.png", "complexity.png", "levels.png")
    ]
    details = results[0.1].details
    facts = (
        "Z80",
        "numpy 2.0",
        "kurtosis",
        f"β = {details['beta']:.2f}",
        f"{details['levels'][0]['paths']:,}",
    )
    assert [fact for fact in facts if fact not in page.text] == []


@pytest.mark.parametrize("width", [44, 80])
def test_narrow_tables_keep_every_number_whole(tmp_path, width):
    runs = power_law("a_label_that_is_rather_long", -2, GRID, 3, sweep={"sigma": 0.125, "K": 1234.5})
    report = unwritten(tmp_path, runs, reference=1.0)
    text = printed(report, width)
    assert max(map(cell_len, text.splitlines())) <= width
    assert all(line == line.rstrip() for line in text.splitlines())
    cells = {
        word for table in report.tables for line in table.lines for cell in line for word in cell.split()
    }
    assert cells <= set(text.split())


def test_a_terminal_without_unicode_is_served(tmp_path):
    text = printed(unwritten(tmp_path, power_law("σ", -2, GRID, 3)), encoding="ascii")
    assert text.splitlines()[3].split()[:3] == ["estimator", "eps", "mean"]
    assert "finest eps" in " ".join(text.split())


def test_a_report_needs_neither_sympy_nor_kernels(tmp_path):
    script = (
        "import sys; from vrcli.report import write_report; assert 'matplotlib' not in sys.modules; "
        "write_report(sys.argv[1]); "
        "assert not {'sympy', 'llvmlite', 'numba', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, stored(tmp_path, swept())], check=True)
    assert pictures(tmp_path) == ["sweep"]
