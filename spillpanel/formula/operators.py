"""Give Python's operators one meaning in a formula, whatever type a column is stored in.

In numpy, ``True + True`` is ``True``, integers overflow, and ``~`` fails on a dummy of floats.
"""

import ast
from functools import reduce
from operator import eq, ne
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.formula.comparisons import check_alike
from spillpanel.formula.functions import BUILT_IN
from spillpanel.formula.values import as_labels

_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Pow | ast.USub
_LOGICAL = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert
# With one missing value these give NaN, and every comparison with that is False.
_SKIP_MISSING = ("median", "percentile", "quantile")
_TESTS = {ast.Eq: "eq", ast.NotEq: "ne", ast.In: "isin", ast.NotIn: "isin"}


class _Side(NamedTuple):
    """One side of a comparison, rewritten and as it was typed."""

    tree: ast.expr
    text: str


def _number(values: Any) -> Any:
    is_array = isinstance(values, pd.Series | np.ndarray)
    return values.astype(float) if is_array and values.dtype.kind in "biu" else values


def _truth(values: Any) -> Any:
    numbers = np.asarray(_number(values), dtype=float)
    if not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
        raise ArithmeticError("&, | and ~ need true or false, or 0 or 1")
    return pd.Series(numbers == 1, values.index) if isinstance(values, pd.Series) else numbers == 1


def _digits(values: Any) -> Any:
    """Whole floats as integers, so that code 1001 is not spelled '1001.0'."""
    if isinstance(values, pd.Series) and values.dtype == float:
        return pd.Series(as_labels(values.to_numpy()), values.index)
    return values


def _matches(test: str, left: Any, right: Any, *texts: str) -> Any:
    check_alike(left, right, *texts)
    if test == "isin":
        return pd.Series(left).isin(right)
    return (eq if test == "eq" else ne)(left, right)


HELPERS = {"_number": _number, "_truth": _truth, "_digits": _digits, "_matches": _matches}


class Operators(ast.NodeTransformer):
    """Rewrites an expression to call the `HELPERS`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (_operand(self.visit(side), node.op) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, _operand(self.visit(node.operand), operator))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _join([self.visit(value) for value in node.values], operator)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self._side(side) for side in (node.left, *node.comparators)]
        return _join(list(map(_comparison, sides, node.ops, sides[1:])), ast.BitAnd())

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if isinstance(node.func, ast.Attribute) and node.func.attr in _TESTS.values():
            sides = [node.func.value, *node.args]
            sides = sides[1:] if ast.unparse(sides[0]) in ("np", "numpy") else sides
            if len(sides) == 2 and not node.keywords and "_input_" in ast.unparse(sides[0]):
                return _match(node.func.attr, *map(self._side, sides))
        self.generic_visit(node)
        function = BUILT_IN.get(node.func.id) if isinstance(node.func, ast.Name) else None
        if isinstance(node.func, ast.Attribute):
            owner = node.func.value
            name = node.func.attr
            if isinstance(owner, ast.Name) and owner.id in ("np", "numpy"):
                node.func.attr = "nan" + name if name in _SKIP_MISSING else name
                function = getattr(np, name, None)
            elif name == "astype" and any("str" in ast.unparse(arg) for arg in node.args):
                node.func.value = _call("_digits", owner)
        if isinstance(function, np.ufunc) and any(t.startswith("d") for t in function.types):
            node.args = [_call("_number", argument) for argument in node.args]
        return node

    def _side(self, tree: ast.expr) -> _Side:
        text = ast.unparse(tree)
        return _Side(self.visit(tree), text)


def _call(name: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), [argument], [])


def _operand(tree: ast.expr, operator: ast.AST) -> ast.expr:
    if isinstance(operator, _LOGICAL):
        return _call("_truth", tree)
    return _call("_number", tree) if isinstance(operator, _ARITHMETIC) else tree


def _join(parts: list[ast.expr], operator: ast.operator) -> ast.expr:
    return reduce(lambda a, b: ast.BinOp(_call("_truth", a), operator, _call("_truth", b)), parts)


def _comparison(left: _Side, operator: ast.cmpop, right: _Side) -> ast.expr:
    if type(operator) not in _TESTS:
        return ast.Compare(left.tree, [operator], [right.tree])
    match = _match(_TESTS[type(operator)], left, right)
    return ast.UnaryOp(ast.Invert(), match) if isinstance(operator, ast.NotIn) else match


def _match(test: str, left: _Side, right: _Side) -> ast.expr:
    texts = ast.Constant(left.text), ast.Constant(right.text)
    arguments = [ast.Constant(test), left.tree, right.tree, *texts]
    return ast.Call(ast.Name("_matches", ast.Load()), arguments, [])
