"""`vrmc report` for a paper: PDF, SVG and LaTeX, of a choice of estimators and of the fitted range."""

import itertools
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats
from study_support import vrmc
from synthetic import exactly, run, stored

from vrcli.report import Report
from vrcli.report.latex import latex, text
from vrcli.report.pictures import complexity, drawings_of, for_paper
from vrcli.report.pictures.sheet import PAPER, own_style
from vrcli.report.tables import Table
from vrcli.study.folder import read_study

GRID = [2.0**-k for k in range(2, 7)]
LEVELS = [{"steps": 2**k, "paths": 4 ** (8 - k), "mean": 2.0**-k, "variance": 4.0**-k} for k in range(4)]
SPECIAL = r"#$%&_{}\^~"
LABELS = [SPECIAL, r"$\frac{$", r"\input{x}", "[a]*<b>|--", "*1e5", "../ε², σ ≤ Häfner"]


def reported(folder, runs, **choice):
    return Report.of(read_study(stored(folder, runs, 1.0, description="The title")), folder, **choice)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def svg_texts(data):
    return ["".join(each.itertext()) for each in ElementTree.fromstring(data).findall(".//{*}text")]


def test_a_choice_goes_into_the_new_files_and_leaves_the_plain_ones(tmp_path):
    # The cost of `bent` grows as 1/ε down to ε = 2^-4, and then as 1/ε³.
    bent = [
        e | {"cost": round(1e6 * max(1 / e["epsilon"], e["epsilon"] ** -3 / 256))}
        for e in exactly("bent", -2, GRID, 20)
    ]
    stored(tmp_path, exactly("other", -2, GRID, 20) + bent, 1.0, description="The title")
    assert vrmc("report", tmp_path).exit_code == 0
    plain = contents(tmp_path)
    formats = itertools.chain.from_iterable(("--format", kind) for kind in ("pdf", "svg", "tex"))
    with matplotlib.rc_context({"text.usetex": True}):
        done = vrmc("report", tmp_path, "--only", "bent", "--fit-below", "2^-4", *formats)
    files = contents(tmp_path)
    assert done.exit_code == 0 and "other" not in done.stdout and plain.items() <= files.items()
    new = {name: data for name, data in files.items() if name not in plain}
    assert new.keys() == {"complexity.pdf", "complexity.svg", "captions.txt", "results.tex", "slopes.tex"}
    assert not any(word in data for word in (b"other", b"The title") for data in new.values())
    assert new["complexity.pdf"].startswith(b"%PDF") and b"/Type3" not in new["complexity.pdf"]
    in_figure = [
        float(m[1])
        for each in svg_texts(new["complexity.svg"])
        if (m := re.match(r"bent: slope −(\S+)", each))
    ]
    assert in_figure == pytest.approx([2, 3], abs=0.1)
    assert (
        f"$-{in_figure[1]:.2f}$".encode() in new["slopes.tex"] and "ε ≤ 2^-4" in new["captions.txt"].decode()
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--only", "smc", "--only", "mlcm"], "Did you mean 'mlmc'?"),
        (["--fit-below", "1e-9"], "The finest is 0.015625"),
        (["--fit-below", "0"], "--fit-below: ε must be positive"),
        (["--fit-below", "[0.1, 0.2]"], "one ε is needed"),
        (["--format", "eps"], "'pdf', 'svg', 'tex'"),
    ],
)
def test_a_bad_choice_is_an_error_that_touches_nothing(tmp_path, flags, message):
    before = contents(stored(tmp_path, exactly("smc", -2, GRID) + exactly("mlmc", -2, GRID), 1.0))
    done = vrmc("report", tmp_path, "--format", "tex", *flags)
    assert done.exit_code == 2 and message in done.stderr and contents(tmp_path) == before


def test_bars_are_the_intervals_of_the_rmse_and_an_estimator_keeps_its_look(tmp_path):
    runs = [each for label in "abc" for each in exactly(label, -2, GRID, 20)]
    with own_style(PAPER):
        whole = complexity.draw(reported(tmp_path, runs), PAPER).figure
        chosen = complexity.draw(reported(tmp_path, runs, only=["c", "a"], fit_below=GRID[1]), PAPER).figure
    a, _, c = [line.get_marker() for line in whole.legends[-1].get_lines()]
    assert [line.get_marker() for line in chosen.legends[-1].get_lines()][:2] == [c, a]
    # In greyscale, these alone tell the series apart.
    assert all(len({PAPER.style(k)[look] for k in range(6)}) == 6 for look in ("marker", "linestyle"))
    hollow = [
        line.get_xdata().tolist() for line in chosen.axes[1].lines if line.get_markerfacecolor() == "white"
    ]
    assert hollow == [pytest.approx(GRID[:1])] * 2
    # The mean square of 20 Gaussian errors is χ²(20)/20.
    interval = GRID[0] * (20 / stats.chi2.ppf([0.975, 0.025], 20)) ** 0.5
    assert whole.axes[0].collections[0].get_segments()[0][:, 0] == pytest.approx(interval)


@pytest.mark.parametrize("points", [[{}], [{"n": 1}, {"n": 2}]], ids=["column", "page"])
def test_a_figure_fits_its_column_or_page_with_no_text_cut_or_overlapping(tmp_path, points):
    labels, details = ("a", "a label that is rather long " * 3 + "end"), {"levels": LEVELS, "bound": "lower"}
    runs = [
        each
        for label, point in itertools.product(labels, points)
        for each in exactly(label, -2, GRID, 20, sweep=point, details=details)
    ]
    with own_style(PAPER):
        sheets = [sheet for draw in drawings_of(reported(tmp_path, runs)).values() if (sheet := draw(PAPER))]
        assert len(sheets) == 3
        for figure in (sheet.figure for sheet in sheets):
            renderer = FigureCanvasAgg(figure).get_renderer()
            boxes = [each.get_tightbbox(renderer) for each in (*figure.axes, *figure.legends)]
            assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
            size = figure.get_tightbbox(renderer)
            assert size.width <= (3.3 if len(figure.axes) <= 2 else 6.9) and size.height <= 8.5
            assert not any("…" in each.get_text() for each in figure.findobj(matplotlib.text.Text))


def test_a_level_has_bars_of_two_standard_errors(tmp_path):
    report = reported(tmp_path, [run("a", 1.0, details={"levels": LEVELS})] * 4)
    with own_style(PAPER):
        _, means, _ = drawings_of(report)["levels"](PAPER).figure.axes
    # Level 1 has a variance of 1/4, and 4 × 4⁷ paths in all.
    assert means.collections[0].get_segments()[0][:, 1] == pytest.approx([0.5 - 1 / 256, 0.5 + 1 / 256])


def test_labels_stay_text_in_an_svg(tmp_path):
    report = reported(tmp_path, [run(label, 1.0) for label in LABELS])
    files = for_paper(drawings_of(report), ["svg"])
    assert files.keys() == {"estimates.svg", "captions.txt"}
    assert set(LABELS) <= set(svg_texts(files["estimates.svg"]))


@pytest.mark.parametrize(
    ("words", "written"),
    [
        (SPECIAL, r"\#\$\%\&\_\{\}\textbackslash{}\textasciicircum{}\textasciitilde{}"),
        ("[a]--b\n\nc^^M", r"{[}a]-{}-b c\textasciicircum{}\textasciicircum{}M"),
        (
            "ε²σ₁",
            r"\ensuremath{{\varepsilon}}\textsuperscript{2}\ensuremath{{\sigma}}\textsubscript{1}",
        ),
        ("Pagès Ha\u0308fner Łø", r"Pag\`{e}s H\"{a}fner \L{}\o{}"),
    ],
)
def test_text_is_escaped_for_tex(words, written):
    assert text(words) == written


def test_numbers_are_set_as_mathematics_and_labels_are_not():
    values = {"mean": ["-1.25", "10"], "cost": ["≤ 1.2e9", "-"]}
    lines = latex(Table("T", ["1e5", "a"], {"ε": ["2^-3", "x-1e5"]}, values)).decode().splitlines()
    assert lines[lines.index(r"\midrule") + 1 : lines.index(r"\bottomrule")] == [
        r"1e5 & $2^{-3}$ & $-1.25$ & \ensuremath{{\leq}} $1.2{\times}10^{9}$ \\",
        r"a & x-1e5 & $10$\phantom{.00} & -- \\",
    ]


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="there is no TeX on PATH"
)
def test_tex_compiles_the_tables_and_prints_the_labels(tmp_path):
    every = "".join(map(chr, itertools.chain(range(0x20, 0x250), range(0x391, 0x3F6), range(0x2010, 0x2270))))
    labels = [*LABELS, "日", *(every[start : start + 40] for start in range(0, len(every), 40))]
    tables = reported(
        tmp_path, [run(label, 1.0, details={"levels": LEVELS}) for label in LABELS]
    ).tables_by_name
    body = b"\n".join(map(latex, [*tables.values(), Table("All", labels, {}, {"n": ["1"] * len(labels)})]))
    (tmp_path / "tables.tex").write_bytes(body)
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{tables}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    for command in ("pdflatex -no-shell-escape -halt-on-error paper.tex", "pdftotext paper.pdf"):
        subprocess.run(command.split(), cwd=tmp_path, check=True, stdin=subprocess.DEVNULL, timeout=100)
    printed = (tmp_path / "paper.txt").read_text("utf-8")
    assert all(label in printed for label in (*LABELS[1:5], "[U+65E5]"))
