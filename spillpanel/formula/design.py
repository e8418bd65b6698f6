"""One equation's arrays, with one row mask for all of them and a count of the rows lost."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.groups import Groups
from spillpanel.formula import values as factor_values
from spillpanel.formula.columns import DesignColumn, build_columns, find_levels
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Column, Lag, NetworkTerm, uses, walk
from spillpanel.formula.parse import Factor, ParsedFormula
from spillpanel.formula.selection import Selection
from spillpanel.formula.specification import Specification
from spillpanel.networks.aligned import NetworkFacts
from spillpanel.threads import in_threads

INTERCEPT = "Intercept"
FIRST_PERIODS = "first periods, needed for lags"


@dataclass(frozen=True)
class Design:
    """Columns cover all rows of the panel, in sorted order; ``rows`` are those in the sample.

    ``clusters``, ``absorbed`` and ``weights`` cover the sample's rows only.
    """

    specification: Specification
    group: str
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
    selection: Selection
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
        in_threads(
            lambda at: np.copyto(stacked[at], in_sample(columns[at].values, self.rows)),
            range(len(columns)),
        )
        return stacked


def in_sample(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``values`` at ascending ``rows``: a view where those are consecutive, as when balanced."""
    consecutive = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return values[rows[0] : rows[-1] + 1] if consecutive else values.take(rows)


def build_design(evaluator: Evaluator, group: str, unit_effects: bool) -> Design:
    """Evaluate ``group``'s formula. With ``unit_effects``, units left with one row go too."""
    specification = evaluator.specification
    formula = specification.formulas[group]
    heard = evaluator.doubts
    known_doubts = len(heard)
    _refuse_reach_beyond_data(evaluator, group)
    selection = specification.selections[group]
    index = specification.panels[group]._rows
    weights = None if selection.weights is None else index.sort(selection.weights)
    subset = np.ones(len(index), dtype=bool)
    if selection.subset is not None:
        subset = index.sort(selection.subset)
        evaluator = _finite_outside(evaluator, group, subset)
    outcomes = build_columns(evaluator, group, formula.outcomes, {}, spans_intercept=False)
    rows, lost = _select_rows(evaluator, group, unit_effects, subset, weights)
    clusters = Groups.of(in_sample(evaluator.clusters(group), rows)).codes
    absorbed = [
        Groups.of(in_sample(evaluator.codes(group, t), rows), t.name) for t in formula.absorbed
    ]
    if formula.cluster is not None and not unit_effects:
        cells = Groups.of(in_sample(index.period, rows)) & Groups.of(clusters)
        absorbed.append(replace(cells, name=f"{formula.cluster.name} by period"))
    terms = [*formula.regressors, *formula.instruments]
    levels = find_levels(evaluator, group, terms, rows)
    spanned = unit_effects or formula.intercept or bool(absorbed)
    columns = build_columns(evaluator, group, terms, levels, spanned)
    _refuse_shared_names(columns, formula.intercept and not absorbed)
    doubts = [*specification.panels[group]._doubts, *heard[known_doubts:]]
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
        specification=specification,
        group=group,
        panel=specification.panels[group],
        formula=formula,
        unit_effects=unit_effects,
        rows=rows,
        outcomes=outcomes,
        regressors=[column for column in columns if column.term in formula.regressors],
        instruments=[column for column in columns if column.term in formula.instruments],
        clusters=clusters,
        absorbed=absorbed,
        # Their mean is 1, so that tolerances do not depend on their unit.
        weights=None if weights is None else weights[rows] / weights[rows].mean(),
        selection=selection,
        levels=levels,
        lost=lost,
        networks=networks,
        doubts=doubts,
    )


def _refuse_reach_beyond_data(evaluator: Evaluator, group: str) -> None:
    specification = evaluator.specification
    index = specification.panels[group]._rows
    span = max(index.blocks) + 1
    for node in specification.nodes[group].values():
        if any(getattr(part, "handles_missing", False) for part in walk(node)):
            continue
        reach = max((abs(use.delay) for use in uses(node) if use.group == group), default=0)
        if reach >= max(span, 2):
            raise SpillpanelError(
                f"None of the {len(index):,} rows is usable: {node.text} reaches {reach:,} periods "
                f"away, beyond the panel's {counted(span, 'period')}. Use a shorter lag, lead or "
                "range."
            )


def _finite_outside(evaluator: Evaluator, group: str, subset: np.ndarray) -> Evaluator:
    """An infinite term does no harm outside the subset, where ``log(0)`` is the usual reason."""
    values = {node: evaluator.value(node) for node in evaluator.specification.nodes[group].values()}
    floats = {
        n: v for n, v in values.items() if factor_values.is_numeric(v) and v.dtype.kind == "f"
    }
    return evaluator.given(
        {n: np.where(np.isinf(v) & ~subset, np.nan, v) for n, v in floats.items()}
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
    evaluator: Evaluator,
    group: str,
    unit_effects: bool,
    subset: np.ndarray,
    weights: np.ndarray | None,
) -> tuple[np.ndarray, dict[str, int]]:
    """The sample's rows, and each lost row counted under the first cause that applies."""
    index = evaluator.specification.panels[group]._rows
    every = evaluator.specification.nodes[group]
    nodes = {
        factor: every[factor] for factor in evaluator.specification.factors(group, needed=True)
    }
    gaps = in_threads(factor_values.is_missing, map(evaluator.value, nodes.values()))
    missing = dict(zip(nodes, gaps, strict=True))
    start = 0
    stop = len(index)
    lagged = False
    for factor, node in nodes.items():
        shifts = [part.periods for part in walk(node) if isinstance(part, Lag | NetworkTerm)]
        lagged |= any(shifts)
        if any(shifts) and not missing[factor].all():
            if max(shifts) > 0:
                start = max(start, index.blocks[index.period[missing[factor].argmin()]].start)
            if min(shifts) < 0:
                stop = min(
                    stop, index.blocks[index.period[-1 - missing[factor][::-1].argmin()]].stop
                )
    kept = subset.copy()
    lost = {"outside the subset": len(kept) - int(np.count_nonzero(kept))}
    for cause, part in (
        (FIRST_PERIODS, slice(start)),
        ("last periods, needed for leads", slice(stop, None)),
    ):
        lost[cause] = int(np.count_nonzero(kept[part]))
        kept[part] = False
    causes = {f"missing {factor.name}": absent for factor, absent in missing.items()}
    if weights is not None:
        causes |= {"missing weight": np.isnan(weights), "zero weight": weights == 0}
    for cause, absent in causes.items():
        if absent.any():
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
        elif "outside the subset" in lost:
            advice = "Widen the subset."
        elif lagged:
            advice = (
                f"The data have {counted(len(index.blocks), 'period')} with a step of "
                f"{index.calendar.describe_step()}, and a unit needs two rows after its lags: at "
                "least 3 consecutive periods. If the step is wrong, give it with freq=; "
                "freq='Y' puts different year ends in one year."
            )
        raise SpillpanelError(f"None of the {len(index):,} rows is usable ({counts}). {advice}")
    return rows, lost
