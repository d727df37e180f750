"""What the experiments share: their two options, and a Markdown table that is printed and saved."""

import argparse
import os
import platform
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parent.parent
CONFIGS = ROOT / "configs"
WRONG = "WRONG ANSWER"
_STUDY_KEYS = ("estimators", "epsilon", "sweep", "repetitions")


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--tiny", action="store_true", help="tiny sizes, only to check that it runs")
    options.add_argument(
        "--out", type=Path, help="where tables go: results/published, or results/scratch if tiny or in part"
    )
    return options


def parsed(options, partial=()):
    """Returns the arguments. The options named in `partial` leave rows out, so that run is not published."""
    given = options.parse_args()
    is_whole = not given.tiny and not any(getattr(given, name) for name in partial)
    given.out = given.out or ROOT / "results" / ("published" if is_whole else "scratch")
    return given


def problem_of(name):
    """A shipped config without its study, but with its reference, scheme and basis."""
    shipped = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text(encoding="utf-8"))
    return {key: value for key, value in shipped.items() if key not in _STUDY_KEYS}


def shown_slope(line):
    if line is None:
        return None
    return f"{line.slope:.2f}" + ("" if line.low is None else f" ({line.low:.2f} to {line.high:.2f})")


def hardware():
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    names = [line.split(":")[1].strip() for line in text.splitlines() if line.startswith("model name")]
    vectors = "AVX-512" if "avx512f" in text else "AVX2" if "avx2" in text else platform.machine()
    name = names[0] if names else platform.processor()
    return f"{name}, {vectors}, {os.cpu_count()} cores, Python {platform.python_version()}"


class Page:
    """Saved after each table, so that a run that is cut short keeps what it measured."""

    def __init__(self, folder, name, title):
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self.parts = folder / f"{name}.md", []
        self.text(f"# {title}\n\nMeasured on: {hardware()}.")

    @property
    def has_wrong_answer(self):
        return any(WRONG in part for part in self.parts)

    def text(self, text):
        print(text + "\n", flush=True)
        self.parts.append(text)
        self.path.write_text("\n\n".join(self.parts) + "\n", encoding="utf-8")

    def progress(self, row):
        """Prints a row whose table is still to come, and returns it."""
        print(*map(_cell, row), sep=" | ", file=sys.stderr, flush=True)
        return row

    def table(self, title, header, rows, note=""):
        lines = [header, ["---"] * len(header), *rows]
        body = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        self.text("\n\n".join(part for part in (f"## {title}", note, body) if part))


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return "" if value is None else str(value).replace("|", "\\|")
