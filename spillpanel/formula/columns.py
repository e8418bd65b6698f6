"""Turn evaluated factors into the columns of a design matrix."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import types as parser_types
from formulaic.transforms import C

from spillpanel.data.labels import encode
from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula import values as factor_values
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.expressions import run_options
from spillpanel.formula.nodes import Category, Column, walk
from spillpanel.formula.parse import Factor, Term, factors_of
from spillpanel.formula.precision import precision
from spillpanel.formula.quoting import quote, unquote
from spillpanel.formula.size import check_columns

# The categories of each factor that is not a number.
Levels = Mapping[Factor, list[Any]]


@dataclass(frozen=True)
class DesignColumn:
    """One regressor on all rows of the panel, with NaN where it is missing.

    ``precision`` is the share of its size that is rounding, if it comes from short floats.
    """

    name: str
    term: Term
    values: np.ndarray
    precision: float = 0.0


def find_levels(
    evaluator: Evaluator, group: str, terms: Sequence[Term], rows: np.ndarray
) -> dict[Factor, list[Any]]:
    """The categories, among ``rows``, of each factor that is not a number."""
    levels = {}
    for factor in factors_of(terms):
        node = evaluator.specification.nodes[group][factor]
        values = evaluator.value(node)
        if not isinstance(node, Category):
            if factor_values.is_numeric(values) or isinstance(values, pd.DataFrame):
                continue
            if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
                raise factor_values.text_error(values, node.text)
            for part in walk(node):
                if isinstance(part, Column):
                    factor_values.refuse_numbers_as_text(evaluator.value(part), part.text)
        present = encode(factor_values.as_labels(values.take(rows)))[1]
        declared = getattr(values, "categories", present)
        levels[factor] = list(declared[declared.isin(present)])
    return levels


def build_columns(
    evaluator: Evaluator, group: str, terms: Sequence[Term], levels: Levels, spans_intercept: bool
) -> list[DesignColumn]:
    """The columns of ``terms``. Categories lose a level if the model ``spans_intercept``."""
    nodes = evaluator.specification.nodes[group]
    factors = factors_of(terms)
    check_columns({term.name: 1 for term in terms}, len(evaluator.specification.panels[group]))
    if levels or any(isinstance(evaluator.value(nodes[f]), pd.DataFrame) for f in factors):
        return _materialize(evaluator, group, terms, levels, spans_intercept)
    # Products of plain numbers need no coding rules, and skip formulaic's copies.
    numbers = {factor: evaluator.numbers(nodes[factor]) for factor in factors}
    return [
        DesignColumn(
            term.name,
            term,
            reduce(np.multiply, (numbers[f] for f in term.factors)),
            sum(precision(evaluator, nodes[f]) for f in term.factors),
        )
        for term in terms
    ]


def _materialize(
    evaluator: Evaluator, group: str, terms: Sequence[Term], levels: Levels, spans_intercept: bool
) -> list[DesignColumn]:
    # formulaic gets quoted names, or it would take a column named 1 for the intercept.
    context = {}
    missing = {}
    widths = {}
    for factor in factors_of(terms):
        node = evaluator.specification.nodes[group][factor]
        values = evaluator.value(node)
        key = quote(factor.name)
        if factor in levels:
            options = node.options if isinstance(node, Category) else "_options()"
            arguments, named = run_options(options, evaluator.specification.context)
            chosen = list(named.pop("levels", levels[factor]))
            widths[factor] = len(chosen)
            known = pd.Index(chosen, tupleize_cols=False)
            if known.has_duplicates:
                raise SpillpanelError(f"The levels= of {factor.name} repeat one. List each once.")
            allowed = set(chosen)
            if unlisted := [level for level in levels[factor] if level not in allowed]:
                raise SpillpanelError(
                    f"The levels= of {factor.name} leave out {listed(unlisted)}. List every "
                    "category, or drop those rows."
                )
            codes = known.get_indexer(values)
            missing[factor] = codes < 0
            filled = pd.Categorical.from_codes(np.maximum(codes, 0), chosen)
            context[key] = C(filled, *arguments, levels=chosen, **named)
        else:
            evaluator.refuse_infinite(node)
            missing[factor] = factor_values.is_missing(values)
            context[key] = values.astype(float)
            widths[factor] = math.prod(values.shape[1:])
            if isinstance(values, pd.DataFrame):
                context[key] = {name: values[name].to_numpy() for name in values}
    rows = len(evaluator.specification.panels[group])
    check_columns({term.name: math.prod(widths[f] for f in term.factors) for term in terms}, rows)
    lookups = {f: parser_types.Factor(quote(f.name), eval_method="lookup") for f in widths}
    parsed = [parser_types.Term(lookups[factor] for factor in term.factors) for term in terms]
    one = parser_types.Term([parser_types.Factor("1", eval_method="literal")])
    formula = formulaic.SimpleFormula(
        [one, *parsed] if spans_intercept else parsed, _ordering="none"
    )
    empty = pd.DataFrame(index=pd.RangeIndex(rows))
    try:
        matrix = formula.get_model_matrix(empty, context, output="numpy", na_action="ignore")
    except (FormulaicError, ValueError, TypeError) as error:
        names = listed(factor.name for factor in levels)
        raise SpillpanelError(f"Cannot code {names} as categories: {unquote(str(error))}") from None
    array = np.asarray(matrix, dtype=float)
    coded = [unquote(name) for name in matrix.model_spec.column_names]
    columns = []
    for term, lookup in zip(terms, parsed, strict=True):
        absent = np.logical_or.reduce([missing[factor] for factor in term.factors])
        nodes = evaluator.specification.nodes[group]
        share = sum(precision(evaluator, nodes[f]) for f in term.factors if f not in levels)
        columns += [
            DesignColumn(coded[at], term, np.where(absent, np.nan, array[:, at]), share)
            for at in matrix.model_spec.term_indices[lookup]
        ]
    return columns
