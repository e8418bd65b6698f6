"""Imports flow one way, and the public names are documented."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import spillpanel as spp

PACKAGE = Path(spp.__file__).parent
# Each layer may import itself, the errors, and these.
ALLOWED = {
    "errors": set(),
    "progress": set(),
    "data": set(),
    "estimation": set(),
    "formula": {"data", "estimation"},
    "report": {"data", "formula", "estimation"},
    "parallel": {"progress", "report"},
    "results": {"data", "estimation", "formula", "parallel", "progress", "report"},
    "datasets": {"data"},
}
ALLOWED["models"] = ALLOWED["credit"] = ALLOWED["results"] | {"results"}
ALLOWED["simulate"] = ALLOWED["cli"] = ALLOWED["models"] | {"models"}
ALLOWED["__main__"] = {"cli"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_flow_one_way():
    faults = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for name in imports(path) if own != ("__init__",) else ():
            if name[0] == "spillpanel" and name[1:] not in ([], ["__version__"]):
                layer = name[1] in {own[0], "errors", *ALLOWED[own[0]]}
                other_family = own[0] == name[1] == "models" and own[1] != name[2]
                faults += [f"{'.'.join(own)} imports {'.'.join(name)}"] * (
                    other_family or not layer
                )
            elif own[0] == "estimation" and name[0] == "pandas":
                faults.append(f"{'.'.join(own)} imports pandas")
    assert not faults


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
