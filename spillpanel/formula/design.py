"""One equation's arrays, with one row mask for all of them and a count of the rows lost."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.labels import encode
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.groups import Groups
from spillpanel.formula import values as factor_values
from spillpanel.formula.columns import DesignColumn, build_columns, find_levels
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Column, Lag, NetworkTerm, walk
from spillpanel.formula.parse import Factor, ParsedFormula
from spillpanel.formula.weights import read_weights
from spillpanel.networks.aligned import NetworkFacts

INTERCEPT = "Intercept"
FIRST_PERIODS = "first periods, needed for lags"


@dataclass(frozen=True)
class Design:
    """Columns cover all rows of the panel, in sorted order; ``rows`` are those in the sample.

    ``clusters``, ``absorbed`` and ``weights`` cover the sample's rows only.
    """

    panel: Panel
    formula: ParsedFormula
    unit_effects: bool
    rows: np.ndarray
    outcomes: list[DesignColumn]
    regressors: list[DesignColumn]
    instruments: list[DesignColumn]
    clusters: np.ndarray
    absorbed: list[Groups]
    weights: np.ndarray | None
    weights_name: str | None
    levels: dict[Factor, list[Any]]
    lost: dict[str, int]
    networks: dict[str, NetworkFacts]
    doubts: list[str]

    @property
    def has_periods(self) -> bool:
        return not isinstance(self.panel, CrossSection)

    def without(self, dropped: np.ndarray, cause: str) -> Design:
        """The design less the marked rows of its sample, which are counted under ``cause``."""
        if not dropped.any():
            return self
        kept = ~dropped
        if not kept.any():
            raise SpillpanelError(f"No row is left ({cause}). The sample is too small.")
        return replace(
            self,
            rows=self.rows[kept],
            clusters=Groups.of(self.clusters[kept]).codes,
            absorbed=[Groups.of(groups.codes[kept], groups.name) for groups in self.absorbed],
            weights=None if self.weights is None else self.weights[kept],
            lost={**self.lost, cause: self.lost.get(cause, 0) + int(dropped.sum())},
        )

    def stack(self, columns: list[DesignColumn]) -> np.ndarray:
        """The sample's values, one row of the array for each column."""
        stacked = np.empty((len(columns), len(self.rows)))
        for column, out in zip(columns, stacked, strict=True):
            out[:] = in_sample(column.values, self.rows)
        return stacked


def in_sample(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``values`` at ascending ``rows``: a view where those are consecutive, as when balanced."""
    consecutive = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return values[rows[0] : rows[-1] + 1] if consecutive else values.take(rows)


def build_design(evaluator: Evaluator, group: str, unit_effects: bool) -> Design:
    """Evaluate ``group``'s formula. With ``unit_effects``, units left with one row go too."""
    specification = evaluator.specification
    formula = specification.formulas[group]
    known_doubts = len(evaluator.doubts)
    outcomes = build_columns(evaluator, group, formula.outcomes, {}, spans_intercept=False)
    weights = read_weights(specification, group)
    rows, lost = _select_rows(evaluator, group, unit_effects, weights)
    terms = [*formula.regressors, *formula.instruments]
    levels = find_levels(evaluator, group, terms, rows)
    spanned = unit_effects or formula.intercept or bool(formula.absorbed)
    columns = build_columns(evaluator, group, terms, levels, spanned)
    _refuse_shared_names(columns, formula.intercept and not formula.absorbed)
    doubts = evaluator.doubts[known_doubts:]
    coded = {column.term for column in columns}
    doubts += [
        f"{term.name} is dropped: it adds no column, as a category with one level in the sample."
        for term in terms
        if term not in coded
    ]
    networks = {}
    for term in specification.network_terms(group):
        source = term.argument.group
        name = term.network if source == group else f"{term.network} (from {source})"
        if name not in networks:
            networks[name] = specification.aligned(term).facts()
            doubts += specification.aligned(term).doubts()
    return Design(
        panel=specification.panels[group],
        formula=formula,
        unit_effects=unit_effects,
        rows=rows,
        outcomes=outcomes,
        regressors=[column for column in columns if column.term in formula.regressors],
        instruments=[column for column in columns if column.term in formula.instruments],
        clusters=encode(in_sample(evaluator.clusters(group), rows))[0],
        absorbed=[
            Groups.of(in_sample(evaluator.codes(group, t), rows), t.name) for t in formula.absorbed
        ],
        # Their mean is 1, so that tolerances do not depend on their unit.
        weights=None if weights is None else weights[rows] / weights[rows].mean(),
        weights_name=None if weights is None else str(specification.weights[group]),
        levels=levels,
        lost=lost,
        networks=networks,
        doubts=doubts,
    )


def _refuse_shared_names(columns: list[DesignColumn], intercept: bool) -> None:
    names = Counter(column.name for column in columns)
    names[INTERCEPT] += int(intercept)
    for name, count in names.items():
        if count > 1:
            raise SpillpanelError(
                f"{count} coefficients would be named {name!r}. Rename the column, or give each "
                "category one spelling."
            )


def _select_rows(
    evaluator: Evaluator, group: str, unit_effects: bool, weights: np.ndarray | None
) -> tuple[np.ndarray, dict[str, int]]:
    """The sample's rows, and each lost row counted under the first cause that applies."""
    index = evaluator.specification.panels[group]._rows
    nodes = evaluator.specification.nodes[group]
    missing = {f: factor_values.is_missing(evaluator.value(node)) for f, node in nodes.items()}
    start = 0
    lagged = False
    for factor, node in nodes.items():
        if any(isinstance(part, Lag | NetworkTerm) and part.periods for part in walk(node)):
            lagged = True
            if not missing[factor].all():
                start = max(start, index.blocks[index.period[missing[factor].argmin()]].start)
    kept = np.ones(len(index), dtype=bool)
    kept[:start] = False
    lost = {FIRST_PERIODS: start}
    causes = {f"missing {factor.name}": absent for factor, absent in missing.items()}
    if weights is not None:
        causes |= {"missing weight": np.isnan(weights), "zero weight": weights == 0}
    for cause, absent in causes.items():
        lost[cause] = int(np.count_nonzero(kept & absent))
        kept &= ~absent
    rows = np.flatnonzero(kept)
    if unit_effects:
        units = in_sample(index.unit, rows)
        single = np.bincount(units, minlength=1) == 1
        lost["only row of its unit"] = int(single.sum())
        rows = rows[~single.take(units)] if single.any() else rows
    lost = {cause: count for cause, count in lost.items() if count}
    if not len(rows):
        counts = "; ".join(f"{cause}: {count:,}" for cause, count in lost.items())
        advice = "Check those columns."
        columns = (p for node in nodes.values() for p in walk(node) if isinstance(p, Column))
        empty = [c.text for c in columns if factor_values.is_missing(evaluator.value(c)).all()]
        if empty:
            advice = f"{empty[0]} is missing in every row. Check how it was read or merged."
        elif lagged:
            advice = (
                f"The data have {counted(len(index.blocks), 'period')} with a step of "
                f"{index.calendar.describe_step()}, and a unit needs two rows after its lags: at "
                "least 3 consecutive periods. If the step is wrong, give it with freq=; "
                "freq='Y' puts different year ends in one year."
            )
        raise SpillpanelError(f"None of the {len(index):,} rows is usable ({counts}). {advice}")
    return rows, lost
