"""report.html in headless Chromium, at the widths of a phone and of a desktop."""

import base64
import html
import io
import json
import os
import re
import shutil
import subprocess

import pytest
from PIL import Image
from synthetic import exactly, run, stored

from vrcli.report import write_report
from vrcli.report.pictures.sheet import SETTINGS

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
WIDTHS = (320, 390, 1280)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --enable-logging=stderr"
)
# The report forbids scripts, so a page around it does the measuring, with a frame for each width.
MEASURING = """
<body onload="document.body.textContent = JSON.stringify(Array.from(window.frames, frame => {
    const page = frame.document, root = page.documentElement;
    return {
        overflow: root.scrollWidth - root.clientWidth,
        pictures: [...page.images].map(picture => picture.naturalWidth > 0 && picture.width > 0),
        shown: [...page.images].map(picture => [picture.currentSrc, picture.width]),
        headings: [...page.querySelectorAll('h2')].map(heading => heading.innerText),
    };
}))">
"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on PATH")


def opened(page):
    """Returns the measurements at each width, and the lines of the console."""
    frames = "".join(f'<iframe src="{page.name}" width="{width}" height="800"></iframe>' for width in WIDTHS)
    (around := page.with_name("around.html")).write_text(f"<!DOCTYPE html>{MEASURING}{frames}")
    command = [CHROMIUM, *FLAGS.split(), f"--user-data-dir={page.with_name('profile')}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    done = subprocess.run(
        [*command, "--dump-dom", around.as_uri()], capture_output=True, text=True, timeout=120, check=True
    )
    measured = json.loads(html.unescape(re.search(r">(\[.*\])</body>", done.stdout)[1]))
    return measured, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


def text_height(source, width):
    """Returns the size of a picture's text in the page's pixels, when it is shown at that width."""
    picture = Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2])))
    return SETTINGS["font.size"] / 72 * picture.info["dpi"][0] * width / picture.width


def test_the_page_fits_shows_its_pictures_and_logs_nothing(tmp_path):
    word, grid = "unbroken_" * 12, [2.0**-k for k in range(2, 8)]
    levels = [{"steps": 2**k, "paths": 4 ** (8 - k), "mean": 2.0**-k, "variance": 4.0**-k} for k in range(4)]
    fields = {"warnings": [word], "settings": {word: word}, "details": {"levels": levels, "reason": [word]}}
    runs = [
        *exactly("smc", -3, grid, sweep={"d": 2}),
        *exactly(word, -2, grid, overhead=0.2, sweep={"d": 2}, **fields),
        run("smc", error=word, epsilon=0.25, sweep={"d": 5}),
    ]
    about = {"name": word, "description": word, "equations": [word], "hardware": {"processor": word}}
    write_report(stored(tmp_path, runs, 1.0, **about))
    measured, console = opened(tmp_path / "report.html")
    assert console == []
    assert [each["overflow"] for each in measured] == [0] * len(WIDTHS)
    for width, each in zip(WIDTHS, measured, strict=True):
        # A frame's scroll bar takes 15 pixels, which a phone's does not.
        assert min(text_height(*picture) for picture in each["shown"]) >= (10 if width >= 390 else 8)
        assert each["pictures"] == [True] * len(list(tmp_path.glob("*.png"))) != []
        assert {"Conclusion", "Results", "Failed runs", "Multilevel diagnostics"} <= set(each["headings"])


def test_the_browser_would_show_each_fault(tmp_path):
    (page := tmp_path / "faulty.html").write_text(
        """<!DOCTYPE html><meta http-equiv="Content-Security-Policy" content="img-src 'none'">
        <p style="width: 600px">wide</p><img src="missing.png">"""
    )
    measured, console = opened(page)
    assert [each["overflow"] > 0 for each in measured] == [True, True, False]
    assert measured[0]["pictures"] == [False] and "Content Security Policy" in console[0]
