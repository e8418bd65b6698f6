"""Find the coefficients that a term or a range stands for, and spell a formula's parts."""

import ast
import keyword
import re
from collections.abc import Mapping, Sequence

from spillpanel.errors import SpillpanelError
from spillpanel.formula.parse import Factor, parse_formula
from spillpanel.formula.quoting import split_outside, unquote
from spillpanel.formula.restrictions import squeezed

Terms = Mapping[str, Sequence[str]]


def coefficients_of(text: str, terms: Terms) -> list[str] | None:
    """The coefficients of a term or a range, such as ``C(g)`` or ``lag(x, 1:3)``; else None.

    ``terms`` lists each term's coefficients. The factors of an interaction may come in any order.
    """
    known = {_factors(term): list(names) for term, names in terms.items()}
    if _factors(text) in known:
        return known[_factors(text)]
    # In a system, names start with the group.
    for prefix in dict.fromkeys(["", *(term.partition(".")[0] + "." for term in terms)]):
        found = [known.get(_factors(prefix + name)) for name in _range_terms(text.strip(), prefix)]
        if found and all(found):
            return [name for names in found for name in names or ()]
    return None


def with_whole_terms(text: str, terms: Terms) -> str:
    """A hypothesis in which each bare term or range is spelled out as its coefficients being 0."""
    pieces = []
    for piece in split_outside(text, ","):
        names = coefficients_of(re.sub(r"==?\s*0\s*$", "", piece), terms)
        pieces += [piece] if names is None else [f"{name} = 0" for name in names]
    return ",".join(pieces)


def right_side(formula: str) -> str:
    """The text after the ``~`` that ends the outcomes."""
    return "~".join(split_outside(formula, "~")[1:])


def as_typed(factor: Factor) -> str:
    """Text that means the factor in another formula, as a term or inside a call."""
    if factor.name.isidentifier() and not keyword.iskeyword(factor.name):
        return factor.name
    text = unquote(factor.code, "`")
    tree = ast.parse(factor.code.strip(), mode="eval").body
    # Arithmetic came in braces. Bare, a - b would mean the term a without the term b.
    return text if isinstance(tree, ast.Name | ast.Attribute | ast.Call) else f"I({text})"


def _range_terms(text: str, prefix: str) -> list[str]:
    """The names that a range stands for. A sum of terms is no range: it means their sum."""
    is_one_term = len(split_outside(re.sub("[-+*/=]", ",", text), ",")) == 1
    if not (text.startswith(prefix) and is_one_term and re.search(r"[:\[]|range\(", text)):
        return []
    try:
        return [term.name for term in parse_formula(f"_ ~ {text.removeprefix(prefix)}").regressors]
    except SpillpanelError:
        return []


def _factors(term: str) -> frozenset[str]:
    return frozenset(map(squeezed, split_outside(term, ":")))
