"""The manual's examples run, its links lead somewhere, and imports go one way."""

import ast
import graphlib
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
    "limits",
    "errors",
    "files",
    "meter",
    "plugin_files",
    "display",
    "symbolic",
    "problem",
    "kernels",
    "schemes",
    "simulation",
    "smoothing",
    "adjoint",
    "regression",
    "adaptation",
    "sensitivities",
    "rare",
    "estimators",
    "execution",
    "config",
    "study",
    "report",
    "convergence",
    "interface",
    "api",
    "cli",
    "__init__",
    "__main__",
]


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_config_runs(example, tmp_path):
    config = tmp_path / "example.yaml"
    config.write_text(EXAMPLES[example], "utf-8")
    if "epsilon" not in EXAMPLES[example] and "estimators" not in EXAMPLES[example]:
        assert vrcli.estimate(config, 0.05, workers=1, quiet=True).stderr > 0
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


def imports():
    """Each module of the package, and those that it imports anywhere: in functions and for types too."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "vrcli").rglob("*.py")
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[module].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    graph[module].add(submodule if submodule in files else node.module)
    # The top of the package is loaded before any module in it, and is imported only for `__version__`.
    del graph["vrcli"]
    return {module: imported & graph.keys() for module, imported in graph.items()}


def test_a_layer_imports_only_from_those_before_it():
    def layer(module):
        return LAYERS.index(module.split(".")[1])

    pairs = [(module, other) for module, imported in imports().items() for other in imported]
    assert [(module, other) for module, other in pairs if layer(other) > layer(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert "vrcli.execution.cluster" in graph["vrcli.execution.opening"], "late imports are not seen"
    graphlib.TopologicalSorter(graph).prepare()
