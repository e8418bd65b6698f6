"""Imports flow one way, and the public names are documented."""

import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import spillpanel as spp

PACKAGE = Path(spp.__file__).parent
# Each folder may import itself, `errors`, `progress`, `threads` and these.
ALLOWED = {
    "errors": set(),
    "progress": set(),
    "threads": set(),
    "data": set(),
    "io": set(),
    "estimation": set(),
    "networks": {"data", "io"},
    "parallel": {"io"},
    "formula": {"data", "networks", "estimation"},
    "report": {"data", "io", "networks", "formula"},
}
for layer in ("results", "linear", "dynamics", "placebo", "models"):
    ALLOWED[layer] = set(ALLOWED)
ALLOWED["datasets"] = {"data", "networks"}
ALLOWED["credit"] = ALLOWED["models"]
ALLOWED["simulate"] = ALLOWED["cli"] = ALLOWED["models"] | {"models"}
ALLOWED["_compat"] = ALLOWED["simulate"] | {"simulate", "credit"}
ALLOWED["__main__"] = {"cli"}
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imports(path):
    """Every dotted name that a file imports, inside functions and for type checkers too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def own_imports(module):
    """The package's modules that one of them imports."""
    for name in imports(MODULES[module]):
        if name[0] == "spillpanel":
            yield from (found for found in (tuple(name[1:]), tuple(name[1:-1])) if found in MODULES)


def may_import(module, other):
    if module[0] == other[0] == "models":
        return other[1] in (module[1], "regression")
    return other[0] in {module[0], "errors", "progress", "threads", *ALLOWED[module[0]]}


def test_imports_flow_one_way():
    faults = [
        f"{'.'.join(module)} imports {'.'.join(other)}"
        for module in MODULES.keys() - {("__init__",)}
        for other in own_imports(module)
        if not may_import(module, other)
    ]
    assert not faults


def test_there_is_no_import_circle():
    graph = {module: set(own_imports(module)) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_result_keeps_its_facts_under_string_keys():
    assert not [
        path
        for path in MODULES.values()
        if "_facts[" in path.read_text(encoding="utf-8") and "_compat" not in path.parts
    ]


def test_the_shared_kernels_know_nothing_of_pandas():
    kernels = [path for module, path in MODULES.items() if module[0] == "estimation"]
    assert not [path for path in kernels if any(name[0] == "pandas" for name in imports(path))]


def test_importing_the_package_loads_no_extra():
    code = "import sys, spillpanel; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    extras = {
        "matplotlib",
        "networkx",
        "numba",
        "statsmodels",
        "dask",
        "openpyxl",
        "docx",
        "libpysal",
    }
    assert not extras.intersection(loaded.stdout.split())


@pytest.mark.parametrize("module", [spp, spp.credit, spp.simulate, spp.datasets])
def test_every_public_name_has_an_example(module):
    members = [getattr(module, name) for name in module.__all__]
    lacking = [m for m in members if not inspect.ismodule(m) and ">>>" not in (m.__doc__ or "")]
    assert not lacking


def test_the_citation_file_has_the_packages_version():
    text = (PACKAGE.parent / "CITATION.cff").read_text(encoding="utf-8")
    assert re.search(r"^version: (.*)", text, re.MULTILINE)[1] == spp.__version__
