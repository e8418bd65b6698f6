"""Everything that the docs show must run."""

import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import spillpanel as spp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# How each warning of a page starts. A page that is not listed raises none.
COUNTIES = ["Units linked by 'border'", "Errors are correlated over time"]
FLIGHTS = ["airports: The instruments are weak", "planes: Units linked by 'serves'"]
WARNINGS = {
    "diagnostics.md": COUNTIES,
    "quickstart.md": COUNTIES,
    "simulation.md": ["4 of 20 replications", "10 of 120 replications"],
    "spatial-likelihood.md": ["The multiplier of a unit shock"],
    "study.md": COUNTIES,
    "common-factors.md": ["The Hallin-Liska criterion is made", "Each block factor is nearly"],
    "credit.md": [
        "counties: Errors are correlated over time",
        "banks: The instruments are weak",
        "industries: The instruments are weak",
        "industries: The instruments overfit",
    ],
    "dynamics.md": [*COUNTIES, *FLIGHTS],
    "network-panel.md": FLIGHTS,
    "panels.md": ["Nearly equal ids"],
    "placebo.md": [
        "Units linked by 'in_state'",
        "Errors are correlated over time",
        "Units that 'cross_state' links",
    ],
    "plots.md": ["The plot shows"],
    "robustness.md": ["There were warnings among the 8 cells"],
}


def slug(heading):
    """A heading's anchor, as GitHub and the site spell it."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def run_examples(text, name):
    """Run a page's code, and return the package's warnings. Others' warnings are passed on."""
    names = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spp.SpillpanelWarning)
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(block, name, "exec"), names)
    for other in (found for found in caught if found.category is not spp.SpillpanelWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    return [str(found.message) for found in caught if found.category is spp.SpillpanelWarning]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    raised = run_examples(text, page.name)
    expected = tuple(WARNINGS.get(page.name, ()))
    assert not [message for message in raised if not message.startswith(expected)]
    assert not [start for start in expected if not any(m.startswith(start) for m in raised)]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [slug(heading) for heading in headings]


def test_the_main_job(capsys):
    with pytest.warns(spp.SpillpanelWarning, match="share shocks|over time"):
        runpy.run_path(str(ROOT / "examples" / "counties.py"))
    output = capsys.readouterr().out
    assert "0.5698" in output
    assert "0.570***" in output


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs_and_is_stored_with_output(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()


def test_the_site_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", "-j", "2", ROOT / "docs", tmp_path]
    built = subprocess.run(command, capture_output=True, text=True)
    assert not built.returncode, built.stderr
    expected = {
        "api.html": ["anderson_rubin_set"],
        "diagnostics.html": ["Linked residuals, border", "<img"],
        "dynamic-gmm.html": ["<math", "System GMM"],
        "notebooks/01-first-fit.html": ["<img"],
        "searchindex.js": ["windmeij"],
    }
    for page, parts in expected.items():
        text = (tmp_path / page).read_text(encoding="utf-8")
        assert [part for part in parts if part not in text] == [], page


def test_the_readme_shows_what_its_example_prints(capsys):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    assert not run_examples(text, "README.md")
    assert f"```text\n{capsys.readouterr().out}```" in text
