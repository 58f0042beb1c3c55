"""The README, the manual and the notebooks run as they stand."""

import re
from pathlib import Path

import matplotlib
import nbformat
import pytest
from matplotlib import pyplot

import jaxmagnus as jm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run(sources, name, folder, monkeypatch):
    """Run pieces of code in one namespace, and return the names that they define."""
    matplotlib.use("Agg")
    monkeypatch.chdir(folder)
    names = {"__name__": "__main__"}
    for source in sources:
        exec(compile(source, name, "exec"), names)
    pyplot.close("all")
    return names


@pytest.mark.parametrize("page", [*filter(code_blocks, PAGES)], ids=lambda path: path.name)
def test_page_runs(page, tmp_path, monkeypatch):
    assert run(code_blocks(page), page.name, tmp_path, monkeypatch)["jm"] is jm


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs_and_is_stored_without_output(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells)
    assert run([cell.source for cell in cells], path.name, tmp_path, monkeypatch)["jm"] is jm


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
