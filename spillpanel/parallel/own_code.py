"""Tell the user's own code from libraries, and find the names that it reads."""

import dis
import importlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def is_own(module: str | None) -> bool:
    """Whether a module is a script, a notebook or a file that no installer put in place."""
    if module in ("__main__", None):
        return True
    package = str(module).partition(".")[0]
    return package != "spillpanel" and _is_own_file(_file(str(module)))


def read_by(function: FunctionType) -> dict[str, Any]:
    """The globals that a function names, and what it names in the user's other modules."""
    codes = list(_codes(function.__code__))
    names = list(dict.fromkeys(name for code in codes for name in code.co_names))
    scope = function.__globals__
    records = {name for code in codes for name in _records(code)}
    found = {name: scope[name] for name in names if name in scope and name not in records}
    for code in codes:
        found |= {module.__name__: module for module in _imported(code, scope.get("__package__"))}
    pending = [value for value in found.values() if isinstance(value, ModuleType)]
    visited = set()
    for module in pending:
        if module.__name__ not in visited and is_own(module.__name__):
            visited.add(module.__name__)
            members = {name: vars(module)[name] for name in names if name in vars(module)}
            found |= {f"{module.__name__}.{name}": value for name, value in members.items()}
            pending += [value for value in members.values() if isinstance(value, ModuleType)]
    return {
        name: value.__name__ if isinstance(value, ModuleType) else value
        for name, value in found.items()
    }


def members_of(owner: type | ModuleType) -> dict[str, Any]:
    """The functions and constants of a class or a module."""
    members = {}
    for name, value in vars(owner).items():
        own = value.fget if isinstance(value, property) else getattr(value, "__func__", value)
        if isinstance(own, FunctionType) or not name.startswith("__"):
            members[name] = own
    return members


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _records(code: CodeType) -> Iterator[str]:
    """The globals that the code counts or logs in. They change as it runs, and are no inputs."""
    for step, following in pairwise(dis.get_instructions(code)):
        logs = following.opname in ("LOAD_METHOD", "LOAD_ATTR") and following.argval == "append"
        if step.opname == "STORE_GLOBAL" or (step.opname == "LOAD_GLOBAL" and logs):
            yield step.argval


def _imported(code: CodeType, package: str | None) -> Iterator[ModuleType]:
    """The user's modules that the code imports when it runs."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for at, step in enumerate(steps):
        if step.opname != "IMPORT_NAME":
            continue
        level, members = (earlier.argval for earlier in steps[at - 2 : at])
        try:
            name = importlib.util.resolve_name("." * level + step.argval, package)
            if is_own(name.partition(".")[0]):
                # As the statement itself would, this also loads the submodules that it lists.
                __import__(name, fromlist=members or ())
                yield from (sys.modules[part] for part in (name.partition(".")[0], name))
        except ImportError:
            continue


def _file(module: str) -> str | None:
    """Where a module comes from, or for a package without a file, its folder."""
    try:
        spec = importlib.util.find_spec(module)
    except (ImportError, ValueError):
        return getattr(sys.modules.get(module), "__file__", None)
    if spec is None:
        return None
    return (
        spec.origin
        if spec.has_location
        else next(iter(spec.submodule_search_locations or ()), None)
    )


def _is_own_file(file: str | None) -> bool:
    if file is None:
        return False
    path = Path(file)
    installed = not _LIBRARY_FOLDERS.isdisjoint(path.parts)
    return not installed and not path.is_relative_to(sysconfig.get_path("stdlib"))
