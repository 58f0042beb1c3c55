"""The manual runs as it stands, and covers every public name. The site runs the notebooks."""

import inspect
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


def public_names():
    for name in jm.__all__:
        item = getattr(jm, name)
        if inspect.ismodule(item):
            members = {f"{name}.{own}": getattr(item, own) for own in item.__all__}
            yield from ((own, member) for own, member in members.items() if callable(member))
            continue
        yield name, item
        for method in ("coarsen", "from_qutip", "to_qutip"):
            if hasattr(item, method):
                yield f"{name}.{method}", getattr(item, method)


PUBLIC = dict(public_names())
# Users receive these, and do not call them.
RETURNED = """AccuracyWarning Design Fit InnovationReport Operator Result Seen examples.Problem
lie.Expansion lie.NormIntegral lie.Split""".split()  # noqa: SIM905


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.parent != ROOT else ())
        for page in filter(code_blocks, PAGES)
    ],
)
def test_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for source in code_blocks(page):
        exec(compile(source, page.name, "exec"), names)
    pyplot.close("all")
    assert names["jm"] is jm


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_is_stored_without_output(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    listed = set(re.findall(r"^::: jaxmagnus\.(\S+)", text, re.M))
    methods = {name for name in PUBLIC if "." in name and name[0].isupper()}
    assert set(PUBLIC) - methods - listed == set()
