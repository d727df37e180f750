"""The manual's examples run, its links lead somewhere, and imports go one way."""

import ast
import re

import pytest
import yaml
from support import ROOT

import vrcli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    f"{page.stem}-{number}": block
    for page in PAGES
    for number, block in enumerate(re.findall(r"```yaml\n(.*?)```", page.read_text("utf-8"), re.S))
    if re.search(r"^sde:", block, re.M)
}
LAYERS = [
    *("limits", "errors", "meter", "symbolic", "problem", "kernels", "schemes", "simulation", "regression"),
    *("estimators", "config", "study", "report", "cli", "api", "__init__", "__main__"),
]


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_config_runs(example, tmp_path):
    config = tmp_path / "example.yaml"
    config.write_text(EXAMPLES[example], "utf-8")
    if "epsilon" not in EXAMPLES[example] and "estimators" not in EXAMPLES[example]:
        assert vrcli.estimate(config, 0.01, workers=1, quiet=True).stderr > 0
        return
    report = vrcli.run(config, out=tmp_path, set={"repetitions": 1}, smoke=True, workers=1, quiet=True)
    assert report.rows and not report.failures


def test_the_readme_shows_the_shipped_config():
    shipped = yaml.safe_load((ROOT / "configs" / "heston.yaml").read_text("utf-8"))
    assert yaml.safe_load(EXAMPLES["README-0"]).items() <= shipped.items()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_layer_imports_only_from_those_before_it():
    backwards = set()
    for file in (ROOT / "vrcli").rglob("*.py"):
        own = file.relative_to(ROOT / "vrcli").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("vrcli."):
                other = node.module.split(".")[1]
                if LAYERS.index(other) > LAYERS.index(own):
                    backwards.add((own, other))
    assert backwards == set()
