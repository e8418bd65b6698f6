"""Public calls say what they take and give, and the code keeps two rules of style."""

import ast
import functools
import inspect
import re
from pathlib import Path

import pytest

import spillpanel as spp

ROOT = Path(__file__).parent.parent
PAGES = "\n".join(
    page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
)
HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "spillpanel"


def members(cls):
    """The public methods and properties that the package gives a class, inherited ones too."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if isinstance(member, classmethod | staticmethod):
            member = member.__func__
        if not name.startswith("_") and is_ours(function_of(member)):
            yield member


def function_of(member):
    """The function behind a method or a property; None for a plain attribute."""
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return member if inspect.isroutine(member) else None


def public_things():
    """Each public function, class, method and property once, under the name of its definition."""
    found = {}
    for module in (spp, spp.credit, spp.simulate, spp.datasets):
        for thing in (getattr(module, name) for name in module.__all__):
            inner = members(thing) if inspect.isclass(thing) else ()
            for part in () if inspect.ismodule(thing) else (thing, *inner):
                defined = function_of(part) or part
                found[f"{defined.__module__}.{defined.__qualname__}"] = part
    return found


def users_construct(cls):
    """Whether its own example or a page of the docs calls the class.

    Any other class comes from a fit, a loader or a ``from_...`` method, so that its constructor
    is no part of the interface.
    """
    examples = "\n".join(re.findall(r"```python\n(.*?)```", PAGES, re.DOTALL))
    return bool(re.search(rf"\b{cls.__name__}\(", cls.__doc__ + examples))


def arguments(thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    if not inspect.isfunction(inspect.unwrap(function)):
        return []  # the constructor of a built-in type
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def sections(thing):
    _, *parts = HEADING.split(inspect.getdoc(thing) or "")
    return dict(zip(parts[::2], parts[1::2], strict=True))


def documented_arguments(thing):
    """The names before the colon in each entry, as in ``unit, time : str`` or ``**options``."""
    entries = re.findall(r"^[^\s:][^:\n]*", sections(thing).get("Parameters", ""), re.MULTILINE)
    return {name.strip(" *\\") for entry in entries for name in entry.split(",")}


PUBLIC = public_things()
FUNCTIONS = [name for name, thing in PUBLIC.items() if function_of(thing) is thing]
CONSTRUCTED = [
    name for name, thing in PUBLIC.items() if inspect.isclass(thing) and users_construct(thing)
]


def test_the_search_finds_each_kind_of_call():
    found = {PUBLIC[name] for name in FUNCTIONS + CONSTRUCTED}
    assert {spp.lag, spp.Panel, spp.Network.from_edges.__func__, spp.Results.cite} <= found
    assert spp.Results not in found
    assert spp.Results.params in PUBLIC.values()


@pytest.mark.parametrize("name", PUBLIC)
def test_there_is_a_docstring(name):
    assert inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize("name", FUNCTIONS + CONSTRUCTED)
def test_every_argument_is_under_parameters(name):
    documented = documented_arguments(PUBLIC[name])
    assert not [argument for argument in arguments(PUBLIC[name]) if argument not in documented]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_comes_back_is_under_returns(name):
    if inspect.signature(PUBLIC[name]).return_annotation not in (None, "None"):
        assert sections(PUBLIC[name]).get("Returns", "").strip()


def places(folder, is_fault):
    """``file:line`` of each piece of code in the folder that is a fault."""
    return " ".join(
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in sorted((ROOT / folder).rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if is_fault(node)
    )


def is_paired_assignment(node):
    """``a, b = x, y``, unless it only swaps its targets."""
    if not isinstance(node, ast.Assign) or not isinstance(node.value, ast.Tuple):
        return False
    values = sorted(map(ast.unparse, node.value.elts))
    pairs = [target for target in node.targets if isinstance(target, ast.Tuple)]
    return any(sorted(map(ast.unparse, target.elts)) != values for target in pairs)


def ignored_message(node):
    """The code for the message that a call ignores: empty for all, and None for another call."""
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    if not called.endswith(("filterwarnings", "simplefilter")):
        return None
    given = dict(zip(("action", "message"), node.args, strict=False))
    given |= {keyword.arg: keyword.value for keyword in node.keywords}
    action, *fields = ast.unparse(given.get("action", node)).removeprefix("f").split(":")
    if action.strip("'") != "ignore":
        return None
    if fields:  # pytest's action:message:category
        return fields[0]
    has_message = called.endswith("filterwarnings") and "message" in given
    return ast.unparse(given["message"]) if has_message else ""


def is_blanket_ignore(node):
    """An ignore that names no message, or that holds for a whole file."""
    if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "pytestmark":
        ignores = any(ignored_message(part) is not None for part in ast.walk(node))
        return ignores or "may_warn(" in ast.unparse(node)
    message = ignored_message(node)
    return message is not None and not re.search(r"\w", message)


def test_no_source_file_pairs_assignments():
    found = places("spillpanel", is_paired_assignment)
    assert not found, found


def test_no_test_file_ignores_warnings_wholesale():
    found = places("tests", is_blanket_ignore)
    assert not found, found


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("a, b = x, y", True),
        ("a, b = b, a + b", True),
        ("a[i], a[j] = a[j], a[i]", False),
        ("a, b = f(x)", False),
        ("pair = x, y", False),
        ("warnings.simplefilter('ignore')", True),
        ("warnings.simplefilter('ignore', UserWarning)", True),
        ("warnings.filterwarnings('ignore', category=UserWarning)", True),
        ("pytest.mark.filterwarnings('ignore::UserWarning')", True),
        ("pytest.mark.filterwarnings('ignore:.*')", True),
        ("pytestmark = [pytest.mark.filterwarnings('ignore:The instruments')]", True),
        ("pytestmark = may_warn(Doubt.WEAK)", True),
        ("pytestmark = pytest.mark.filterwarnings('error::UserWarning')", False),
        ("pytest.mark.filterwarnings('ignore:The instruments')", False),
        ("pytest.mark.filterwarnings(f'ignore:{start}')", False),
        ("warnings.filterwarnings('ignore', 'The instruments')", False),
    ],
)
def test_the_rules_of_style_tell_right_from_wrong(code, fault):
    nodes = ast.walk(ast.parse(code))
    assert any(is_paired_assignment(node) or is_blanket_ignore(node) for node in nodes) == fault
