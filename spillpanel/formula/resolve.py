"""Decide what each name in a factor refers to.

Position decides: a called name is a function, a network term's second argument is a network,
and any other name is a column first. So a column may be called ``lag``, or like a network.
"""

import ast
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_count, listed, unknown
from spillpanel.formula.functions import BUILT_IN, MISSING_AWARE, is_users_own
from spillpanel.formula.nodes import Category, Column, Expression, Lag, NetworkTerm, Node
from spillpanel.formula.quoting import unquote

_SIGNATURES = {
    "lag": ("x", "periods"),
    "lead": ("x", "periods"),
    "diff": ("x", "periods"),
    "netmean": ("x", "network"),
    "netlag": ("x", "network", "periods"),
}
_USAGE = {
    "lag": "lag(x) or lag(x, 2), or lag(x, 1:3) for a range",
    "lead": "lead(x) or lead(x, 2), or lead(x, 1:3) for a range",
    "diff": "diff(x) or diff(x, 2)",
    "netmean": "netmean(x, network)",
    "netlag": "netlag(x, network) or netlag(x, network, 2)",
}
_SPELLED_OTHERWISE = {
    **{"ln": "log(x)", "asinh": "np.arcsinh(x)", "factor": "C(g)", "mean": "x.mean()"},
    **{
        "max": "np.maximum(x, 0)",
        "min": "np.minimum(x, 0)",
        "L": "lag(x)",
        "F": "lead(x)",
        "D": "diff(x)",
    },
}
_BY_ROW_POSITION = frozenset(
    {"shift", "diff", "pct_change", "roll", "gradient", "rolling", "expanding", "ewm"}
    | {"ffill", "bfill", "interpolate", "cumsum", "cumprod", "cummax", "cummin", "cumcount"}
)


class Resolver:
    """Builds nodes from code, and records in ``used`` the context names that they need."""

    def __init__(
        self,
        columns: Mapping[str, Collection[Any]],
        networks: Collection[str],
        context: Mapping[str, Any],
    ) -> None:
        self._columns = {group: _by_spelling(names) for group, names in columns.items()}
        self._networks = _by_spelling(networks)
        self._context = context
        self.used: dict[str, Any] = {}

    def resolve(self, code: str, group: str) -> Node:
        tree = ast.parse(code, mode="eval").body
        if isinstance(tree, ast.Call) and _called(tree) == "C" and tree.args:
            options = ast.Call(ast.Name("_options"), tree.args[1:], tree.keywords)
            for part in ast.walk(options):
                if isinstance(part, ast.Name) and part.id != "_options":
                    self._require(part.id, group)
            argument = self._node(tree.args[0], group, group)
            return Category(group, _text(tree), argument, ast.unparse(options))
        return self._node(tree, group, group)

    def _node(self, tree: ast.expr, group: str, home: str) -> Node:
        """The node for ``tree`` on ``group``'s rows; plain names are ``home``'s columns."""
        if leaf := self._leaf(tree, group, home):
            return leaf
        text = _text(tree)
        inputs: list[Node] = []
        handles_missing = any(
            getattr(part, "attr", getattr(part, "id", None)) in MISSING_AWARE
            for part in ast.walk(tree)
        )
        code = ast.unparse(self._substitute(tree, group, home, inputs))
        if not inputs:
            raise SpillpanelError(
                f"{text} uses no column of the data, whose columns are "
                f"{listed(self._columns[home].values())}. Check the spelling."
            )
        return Expression(group, text, code, tuple(inputs), handles_missing)

    def _substitute(self, tree: Any, group: str, home: str, inputs: list[Node]) -> Any:
        """Replace columns and panel terms in ``tree`` with numbered inputs."""
        if isinstance(tree, ast.expr) and (leaf := self._leaf(tree, group, home)):
            if leaf not in inputs:
                inputs.append(leaf)
            return ast.Name(f"_input_{inputs.index(leaf)}")
        if isinstance(tree, ast.Name):
            self._require(tree.id, home)
            return tree
        _refuse_foreign_operators(tree)
        self._refuse_plain_functions(tree)
        if isinstance(tree, ast.Attribute):
            if tree.attr in _BY_ROW_POSITION:
                raise SpillpanelError(
                    f"{_text(tree)} works by row position, which can mix units and skip gaps. Use "
                    "lag() or diff(), or compute the column before the fit."
                )
            if self._is_module_member(tree):
                self._require(ast.unparse(tree.value), home)
                return tree
            path = _path(tree)
            is_method = any(hasattr(pd.Series, part) for part in path[1:])
            if path and not is_method and not self._is_known(path[0]):
                owner, *rest = path if path[0] in self._columns else [home, *path]
                raise unknown("column", ".".join(rest), self._columns[owner].values())
        for name, value in ast.iter_fields(tree):
            if name == "func" and isinstance(value, ast.Name):
                self._require_function(tree, value.id)
            elif isinstance(value, ast.AST):
                setattr(tree, name, self._substitute(value, group, home, inputs))
            elif isinstance(value, list):
                setattr(tree, name, [self._substitute(v, group, home, inputs) for v in value])
        return tree

    def _leaf(self, tree: ast.expr, group: str, home: str) -> Node | None:
        name = _called(tree) if isinstance(tree, ast.Call) else ""
        if (
            isinstance(tree, ast.Call)
            and name in _SIGNATURES
            and not is_users_own(name, self._context)
        ):
            return self._panel_term(tree, group, home)
        found = self._column(tree, home)
        if found is not None and found.group != group:
            raise SpillpanelError(
                f"{_text(tree)} is a column of {found.group!r}, but stands where a column of "
                f"{group!r} is needed. Another group's columns belong inside a network term, and "
                "all columns in that term must be the same group's: netlag(group.x, network)."
            )
        return found

    def _column(self, tree: ast.AST, home: str) -> Column | None:
        """The column, of any group, that ``tree`` names, if it names one."""
        path = _path(tree)
        if not path:
            return None
        name = ".".join(path)
        if name in self._columns[home]:
            return Column(home, _text(tree), self._columns[home][name])
        for group, columns in self._columns.items():
            if name.startswith(group + ".") and name[len(group) + 1 :] in columns:
                return Column(group, _text(tree), columns[name[len(group) + 1 :]])
        return None

    def _panel_term(self, call: ast.Call, group: str, home: str) -> Node:
        kind = _called(call)
        text = _text(call)
        names = _SIGNATURES[kind]
        given = dict(zip(names, call.args, strict=False))
        given.update((str(keyword.arg), keyword.value) for keyword in call.keywords)
        complete = set(names) - {"periods"} <= set(given) <= set(names)
        if not complete or len(given) != len(call.args) + len(call.keywords):
            raise SpillpanelError(f"Cannot read {text}. Write it as {_USAGE[kind]}.")
        periods = 0 if kind == "netmean" else 1
        if "periods" in given:
            least = 0 if kind in ("lag", "lead") else 1
            periods = check_count(f"The lag in {text}", self._constant(given["periods"]), least)
        if kind in ("lag", "lead", "diff"):
            periods = -periods if kind == "lead" else periods
            return Lag(group, text, self._node(given["x"], group, home), periods, kind == "diff")
        networks = self._network_names(given["network"])
        source = self._source_group(given["x"], home) or home
        return NetworkTerm(group, text, self._node(given["x"], source, home), networks, periods)

    def _source_group(self, tree: ast.AST, home: str) -> str | None:
        """The other group whose columns ``tree`` names, outside any inner network term."""
        if isinstance(tree, ast.Call) and _called(tree) in ("netmean", "netlag"):
            return None
        if found := self._column(tree, home):
            return found.group if found.group != home else None
        inner = (self._source_group(child, home) for child in ast.iter_child_nodes(tree))
        return next(filter(None, inner), None)

    def _network_names(self, tree: ast.expr) -> tuple[str, ...]:
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.MatMult):
            return self._network_names(tree.left) + self._network_names(tree.right)
        name = str(tree.value) if isinstance(tree, ast.Constant) else unquote(ast.unparse(tree))
        if name not in self._networks:
            error = unknown("network", name, set(self._networks.values()))
            raise SpillpanelError(f"{error} Pass it as networks={{{name!r}: Network}}.")
        return (self._networks[name],)

    def _constant(self, tree: ast.expr) -> Any:
        if isinstance(tree, ast.Name) and tree.id in self._context:
            self.used[tree.id] = self._context[tree.id]
            return self.used[tree.id]
        try:
            return ast.literal_eval(tree)
        except ValueError:
            return _text(tree)

    def _refuse_plain_functions(self, tree: Any) -> None:
        """Under another name, such as ``spp.lag``, a term would hide its lag from the estimator."""
        path = _path(tree.func) if isinstance(tree, ast.Call) else []
        function = self._context.get(path[0]) if path else None
        for name in path[1:]:
            function = getattr(function, name, None) if isinstance(function, ModuleType) else None
        if getattr(function, "__module__", None) == "spillpanel.formula.plain":
            raise SpillpanelError(
                f"{_text(tree)} is the form for frames and for other packages' formulas. Here, "
                f"write {_USAGE[getattr(function, '__name__', 'lag')]}."
            )

    def _is_known(self, name: str) -> bool:
        return name in self._context or name in BUILT_IN

    def _is_module_member(self, tree: ast.Attribute) -> bool:
        name = tree.value.id if isinstance(tree.value, ast.Name) else ""
        module = self._context.get(name, BUILT_IN.get(name))
        return isinstance(module, ModuleType) and hasattr(module, tree.attr)

    def _require(self, name: str, home: str) -> None:
        """Check a name that is no column."""
        if not self._is_known(name):
            owner, _, rest = unquote(name).partition(".")
            if owner in self._columns and rest:
                raise unknown("column", rest, self._columns[owner].values())
            raise unknown("column", unquote(name), self._columns[home].values())
        if name in self._context:
            value = self.used[name] = self._context[name]
            if isinstance(value, pd.Series | pd.DataFrame) or (
                isinstance(value, np.ndarray) and value.size > 100
            ):
                raise SpillpanelError(
                    f"{name} is not a column of the data, and a formula cannot line up the rows "
                    "of an outside array with it. Add it to the data as a column."
                )

    def _require_function(self, call: ast.Call, name: str) -> None:
        if name in ("C", "cluster_time", "absorb"):
            raise SpillpanelError(
                f"{_text(call)} must be the outermost part of its term. Write C(lag(g)) rather "
                "than lag(C(g)), and netmean(g == 'a', network) for a share of neighbours."
            )
        if callable(self._context.get(name)):
            self.used[name] = self._context[name]
        elif name in ("exog", "endog"):
            raise SpillpanelError(
                f"{_text(call)} must be the outermost part of its term. Write {name}(lag(x)) "
                f"rather than lag({name}(x))."
            )
        elif name in _SPELLED_OTHERWISE:
            raise SpillpanelError(f"Unknown function {name!r}. Write {_SPELLED_OTHERWISE[name]}.")
        elif name not in BUILT_IN:
            raise unknown("function", name, [*_SIGNATURES, "C", "cluster_time", *BUILT_IN])


def _refuse_foreign_operators(tree: Any) -> None:
    """Refuse what R and Stata read in one way and Python in another."""
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitXor):
        raise SpillpanelError(f"In {_text(tree)}, ^ is not a power. Write ** instead.")
    sides = (tree.left, *tree.comparators) if isinstance(tree, ast.Compare) else ()
    if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides):
        raise SpillpanelError(
            f"In {_text(tree)}, & and | come before the comparison. Put each comparison in "
            "parentheses, as in (a == 1) & (x > 0), or write 'and' and 'or'."
        )


def _by_spelling(names: Collection[Any]) -> dict[str, Any]:
    return {str(name): name for name in names}


def _called(call: ast.Call) -> str:
    return call.func.id if isinstance(call.func, ast.Name) else ""


def _path(tree: ast.AST) -> list[str]:
    """The parts of a dotted name; empty for anything else."""
    if isinstance(tree, ast.Name):
        return [unquote(tree.id)]
    if isinstance(tree, ast.Attribute):
        head = _path(tree.value)
        return head and [*head, unquote(tree.attr)]
    if isinstance(tree, ast.Call) and _called(tree) == "Q" and len(tree.args) == 1:
        return [str(getattr(tree.args[0], "value", ""))]
    return []


def _text(tree: ast.AST) -> str:
    return unquote(ast.unparse(tree), "" if isinstance(tree, ast.Name) else "`")
