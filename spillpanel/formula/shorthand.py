"""Write out lag ranges, ``exog()`` and ``endog()``, which formulaic cannot read.

The functions here take and give formula text whose backticked names are hidden.
"""

import ast
import copy
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any

from spillpanel.data.limits import MOST_COLUMNS
from spillpanel.errors import SpillpanelError
from spillpanel.formula.functions import is_users_own
from spillpanel.formula.quoting import STRING, unquote

# Where the periods stand among each function's arguments.
_PERIODS_AT = {"lag": 1, "lead": 1, "diff": 1, "netlag": 2}
_TIMINGS = ("exog", "endog")
_BRACKET = re.compile(rf"{STRING}|[\w.]+\(|[(){{}}]")
_RANGE = re.compile(rf"{STRING}|([,=]\s*)(-?\w+)\s*:\s*(-?\w+)(?=\s*\))")
_MAY_HAVE_RANGE = re.compile(rf"\b({'|'.join(_PERIODS_AT)})\(.*,")


class Shorthand:
    """``text`` is the plain formula, and ``timings`` what stood in each ``exog()`` or ``endog()``.

    ``used`` holds the names of the ``context`` that gave a range.
    """

    def __init__(self, text: str, context: Mapping[str, Any]) -> None:
        self._context = context
        self.used: dict[str, Any] = {}
        self.timings: list[tuple[str, str]] = []
        self._written = 0
        self.text = self._rewrite(text, None)

    def _rewrite(self, text: str, inside: str | None) -> str:
        pieces = []
        done = 0
        for start, stop in _outer_calls(text):
            call = text[start:stop]
            name, _, arguments = call[:-1].partition("(")
            if name in _TIMINGS and not is_users_own(name, self._context):
                plain = self._timed(name, arguments, inside)
            else:
                plain = self._ranges(call)
            if plain != call and re.match(r"\s*(\*\*|\^)", text[stop:]):
                raise SpillpanelError(
                    f"A power of {unquote(call, '`')} would cross it with itself. Put the power "
                    "inside, as in I(x ** 2)."
                )
            pieces += [text[done:start], plain]
            done = stop
        return "".join([*pieces, text[done:]])

    def _timed(self, name: str, arguments: str, inside: str | None) -> str:
        if inside is not None:
            raise SpillpanelError(
                f"{name}() stands inside {inside}(), and a regressor is of one kind only. Write "
                "them side by side, as in exog(x) + endog(z)."
            )
        if not arguments.strip() or re.search("[,~]", _without_calls(arguments)):
            raise SpillpanelError(
                f"Cannot read {name}({unquote(arguments, '`')}). List regressors in it as in a "
                f"formula, without brackets: {name}(x + z)."
            )
        plain = self._rewrite(arguments, name)
        self.timings.append((name, plain))
        return f"({plain})"

    def _ranges(self, call: str) -> str:
        """The sum of one term for each period in the call's ranges."""
        if not _MAY_HAVE_RANGE.search(call):
            return call
        code = _RANGE.sub(lambda m: f"{m[1]}_range({m[2]}, {m[3]})" if m[1] else m[0], call)
        try:
            tree = ast.parse(f"I({code[1:-1]})" if code[0] == "{" else code, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return call  # formulaic says what is wrong
        name = unquote(call, "`")
        ranges = {}
        count = 1
        for position, part in enumerate(ast.walk(tree)):
            if (periods := self._periods(part, name)) is not None:
                ranges[position] = periods
                count *= len(periods)
        if count > MOST_COLUMNS:
            raise SpillpanelError(
                f"{name} gives {count:,} columns, and the limit is {MOST_COLUMNS:,}. Use a shorter "
                "range."
            )
        if not ranges:
            return call
        self._written += count
        if self._written > MOST_COLUMNS:
            raise SpillpanelError(
                f"The formula's ranges give over {MOST_COLUMNS:,} columns in all, which is the "
                "limit. Use shorter ranges."
            )
        terms = (
            _one_term(tree, dict(zip(ranges, each, strict=True)))
            for each in product(*ranges.values())
        )
        return f"({' + '.join(terms)})"

    def _periods(self, part: ast.AST, name: str) -> range | list[int] | None:
        """The periods of a call such as ``lag``, if it has several."""
        given = _periods_argument(part, lambda function: not is_users_own(function, self._context))
        periods: Any = None
        if isinstance(given, ast.Call) and ast.unparse(given.func) in ("_range", "range"):
            ends = [self._whole(end, name) for end in given.args]
            if ast.unparse(given.func) == "_range":
                ends[1] += 1
            is_range = 0 < len(ends) <= 3 and all(step > 0 for step in ends[2:])
            periods = range(*ends) if is_range else []
        elif isinstance(given, ast.List | ast.Tuple):
            periods = [self._whole(item, name) for item in given.elts]
        elif isinstance(given, ast.Name) and isinstance(
            self._context.get(given.id), list | tuple | range
        ):
            periods = self.used[given.id] = self._context[given.id]
        if periods is None:
            return None
        if isinstance(periods, range):
            periods = periods[: 2**31]  # len() fails on a longer one
        first = periods[: MOST_COLUMNS + 1]
        if not first or not all(hasattr(p, "__index__") and p >= 0 for p in first):
            raise SpillpanelError(
                f"The range in {name} must run upwards through whole numbers from 0, as in "
                "lag(x, 0:3) or lag(x, [1, 4]). For later values, use lead()."
            )
        return periods

    def _whole(self, tree: ast.expr, name: str) -> int:
        text = ast.unparse(tree)
        if hasattr(self._context.get(text), "__index__"):
            self.used[text] = self._context[text]
            return int(self.used[text])
        if not re.fullmatch(r"-?\d+", text):
            raise SpillpanelError(
                f"The range in {name} needs whole numbers, not {unquote(text, '`')}. Write it as "
                "in lag(x, 1:3)."
            )
        return int(text)


def _outer_calls(text: str) -> Iterator[tuple[int, int]]:
    """Where each call, or code in braces, starts and stops that lies in no other."""
    depth = start = 0
    for found in _BRACKET.finditer(text):
        mark = found[0]
        if mark[0] in "'\"" or (not depth and mark in "()}"):
            continue
        if not depth:
            start = found.start()
        depth += 1 if mark[-1] in "({" else -1
        if not depth:
            yield start, found.end()


def _without_calls(text: str) -> str:
    for start, stop in reversed(list(_outer_calls(text))):
        text = text[:start] + text[stop:]
    return text


def _periods_argument(part: ast.AST, is_ours: Callable[[str], bool]) -> ast.expr | None:
    if not isinstance(part, ast.Call) or not isinstance(part.func, ast.Name):
        return None
    if part.func.id not in _PERIODS_AT or not is_ours(part.func.id):
        return None
    at = _PERIODS_AT[part.func.id]
    named = [keyword.value for keyword in part.keywords if keyword.arg == "periods"]
    return next(iter([*part.args[at : at + 1], *named]), None)


def _one_term(tree: ast.expr, chosen: Mapping[int, int]) -> str:
    """The term with one period in each range, spelled as a user would: ``x``, ``lag(x)``, ..."""
    tree = copy.deepcopy(tree)
    periods = {part: chosen[at] for at, part in enumerate(ast.walk(tree)) if at in chosen}

    class Choose(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            self.generic_visit(call)
            if call not in periods:
                return call
            function = ast.unparse(call.func)
            del call.args[_PERIODS_AT[function] :]
            call.keywords = [keyword for keyword in call.keywords if keyword.arg != "periods"]
            if periods[call] == 0 and function in ("lag", "lead") and call.args:
                return call.args[0]
            if periods[call] != 1:
                call.args.append(ast.Constant(int(periods[call])))
            return call

    term = Choose().visit(tree)
    text = ast.unparse(term)
    return text if isinstance(term, ast.Name | ast.Attribute | ast.Call) else f"I({text})"
