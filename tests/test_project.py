"""The docs run, the notebooks run, and the layout is as the docs say."""

import ast
import re
import runpy
import shlex
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot

import gp_ppl as gp
from gp_ppl.cli import main
from gp_ppl.inference import nuts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("[md]*/README.md"))]
FLOORS = [
    "errors limits policy arrays",
    "outputs compat examples native tasks optimise refusals",
    "progress tables",
    "inputs",
    "priors",
    "kernels",
    "solvers formula",
    "likelihoods",
    "model",
    "pymc_bridge",
    "posterior",
    "planning",
    "inference",
    "report storage",
    "api",
    "selection",
    "forecasting",
    "cli estimator plots extending",
    "__init__ __main__",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def short_runs(monkeypatch, tmp_path):
    """Examples are run for their code, so their chains are cut short."""
    checked = nuts.Settings.__post_init__

    def shortened(settings):
        for name, value in {"draws": 100, "tune": 50, "chains": 1, "target_accept": 0.8}.items():
            object.__setattr__(settings, name, value)
        checked(settings)

    monkeypatch.setattr(nuts.Settings, "__post_init__", shortened)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    (tmp_path / "data").symlink_to(ROOT / "data")
    yield
    pyplot.close("all")


def execute(sources, folder):
    (folder / "example.py").write_text("\n".join(sources), encoding="utf-8")
    return runpy.run_path(str(folder / "example.py"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p.name != "files.md"], ids=lambda page: page.name
)
def test_snippets_run(page, short_runs, tmp_path):
    assert execute(blocks(page, "python"), tmp_path)["gp"] is gp


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/command.md", "docs/guides/series.md"])
def test_the_documented_commands_run(page, short_runs):
    lines = next(block for block in blocks(ROOT / page, "sh") if block.startswith("gp-ppl")).splitlines()
    assert {main(shlex.split(line)[1:]) for line in lines} == {0}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_with_their_plots(path):
    outputs = [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs) and path.stat().st_size < 400_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_plot_is_listed():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in gp.plots.__all__ if f"`{name}`" not in text] == []


def test_the_gallery_lists_every_model_and_notebook():
    text = (ROOT / "models" / "README.md").read_text(encoding="utf-8")
    paths = [*ROOT.glob("models/*.py"), *ROOT.glob("notebooks/*.ipynb")]
    assert [path.name for path in paths if f"{path.name})" not in text] == []


def test_the_tour_of_the_code_names_real_files():
    text = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    files = [path.as_posix() for folder in ("gp_ppl", "tests") for path in (ROOT / folder).rglob("*.py")]
    assert [
        name for name in re.findall(r"`([\w/]+\.py)`", text) if not any(f.endswith(f"/{name}") for f in files)
    ] == []


def test_imports_run_one_way():
    floor = {name: level for level, names in enumerate(FLOORS) for name in names.split()}
    for path in (ROOT / "gp_ppl").rglob("*.py"):
        own = path.relative_to(ROOT / "gp_ppl").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gp_ppl"):
                others = node.module.split(".")[1:2] or [alias.name for alias in node.names if alias.name in floor]
                assert all(other == own or floor[other] < floor[own] for other in others), (
                    f"{path.name} imports {others}"
                )
            if isinstance(node, ast.Import | ast.ImportFrom) and own == "solvers":
                assert not re.search("pymc|pytensor", ast.unparse(node))
