"""Refuse a formula that is too long, too deep or too wide, before it is expanded."""

import ast
import math
from collections.abc import Mapping
from typing import Any

from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Token

from spillpanel.data.limits import MOST_COLUMNS, check_entries
from spillpanel.errors import SpillpanelError
from spillpanel.formula.quoting import unquote

MOST_CHARACTERS = 100_000
MOST_DEPTH = 100
# formulaic lists (a + b + c)**2 as 9 products before it merges them, and those count.
MOST_PRODUCTS = 100_000


def check_length(text: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise SpillpanelError(
            f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Write dummies as C(g), or as effects with absorb() or cluster_time()."
        )


def check_depth(text: str) -> None:
    """Each call or operation inside a term is one level, so ``I(a + b + c)`` has three."""
    for token in tokenize(text):
        if token.kind is Token.Kind.PYTHON and _depth(token.token) > MOST_DEPTH:
            raise SpillpanelError(
                f"The term {abridged(unquote(token.token, '`'))} nests over {MOST_DEPTH} calls or "
                "operations, which is the limit. Compute it as a column before the fit."
            )


def check_expansion(tree: Any) -> None:
    """Count, from formulaic's syntax tree, the terms that the operators would multiply out to."""
    nodes = [tree] if isinstance(tree, ASTNode) else []
    for node in nodes:
        nodes += [part for part in node.args if isinstance(part, ASTNode)]
    terms: dict[Any, int] = {}
    for node in reversed(nodes):
        sizes = [1 if isinstance(part, Token) else terms.get(part, 0) for part in node.args]
        terms[node] = _expanded(node, sizes)
        if terms[node] > MOST_COLUMNS:
            raise _too_many_terms()


def check_columns(widths: Mapping[str, int], rows: int) -> None:
    """``widths`` holds the most columns that each term can give."""
    count = sum(widths.values())
    widest = max(widths, key=widths.__getitem__, default="")
    remedy = "Use fewer terms or rows."
    if count > len(widths):
        remedy = (
            f"{widest} alone gives up to {widths[widest]:,}. Use fewer, or for fixed effects write "
            "absorb() or cluster_time(), which need no columns."
        )
    if count > MOST_COLUMNS:
        raise SpillpanelError(
            f"The formula gives up to {count:,} columns, and the limit is {MOST_COLUMNS:,}. "
            + remedy
        )
    check_entries(f"The formula's {count:,} columns on {rows:,} rows", count * rows, remedy)


def abridged(text: str, length: int = 200) -> str:
    return text if len(text) <= length else text[:length] + "..."


def _depth(code: str) -> float:
    try:
        level: list[ast.AST] = [ast.parse(code.strip(), mode="eval").body]
    except (RecursionError, MemoryError):
        return math.inf
    except SyntaxError as error:
        return math.inf if "too many nested" in str(error) else 0
    depth = 0
    while level := [
        child
        for part in level
        for child in ast.iter_child_nodes(part)
        if not isinstance(child, ast.expr_context)
    ]:
        depth += 1
    return depth


def _expanded(node: Any, sizes: list[int]) -> int:
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        exponent = getattr(node.args[1], "token", "")
        power = int(exponent) if exponent.isdecimal() else 1
        if power > MOST_DEPTH or sizes[0] ** power > MOST_PRODUCTS:
            raise _too_many_terms()
        return sum(math.comb(sizes[0], order) for order in range(1, power + 1))
    if symbol == ":":
        return math.prod(sizes)
    if symbol == "*":
        return math.prod(sizes) + sum(sizes)
    return sizes[0] if symbol == "-" and len(sizes) == 2 else sum(sizes)


def _too_many_terms() -> SpillpanelError:
    return SpillpanelError(
        f"The formula multiplies out to too many terms; the limits are {MOST_COLUMNS:,} terms, and "
        f"{MOST_PRODUCTS:,} products in one power. List only the interactions you need, as a:b."
    )
