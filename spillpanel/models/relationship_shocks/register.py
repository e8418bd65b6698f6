"""A credit register as arrays: the two changes, with each row's firm, bank and period."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.frames import as_frame, column
from spillpanel.data.labels import encode_ids, refuse_two_spellings
from spillpanel.data.pairs import relationship_panel
from spillpanel.data.similar import similar_doubts
from spillpanel.data.spellings import read_labels
from spillpanel.errors import SpillpanelError, counted, shown
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.groups import Groups, compact, sums_of_squares
from spillpanel.estimation.linear import whitener
from spillpanel.formula.design import build_design, in_sample
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Lag, walk
from spillpanel.formula.specification import ONLY_GROUP, Specification

SIDES = ("bank", "firm")
_ROUNDING = 1e-18


class IdColumns(NamedTuple):
    firm: Hashable
    bank: Hashable
    time: Hashable | None


class Ids(NamedTuple):
    """Each row's code, and what the codes stand for."""

    codes: np.ndarray
    labels: pd.Index

    def take(self, rows: np.ndarray) -> Ids:
        codes = self.codes.take(rows)
        used = np.bincount(codes, minlength=len(self.labels)) > 0
        return Ids(compact(codes, len(used))[0], self.labels[used])


def read_ids(frame: pd.DataFrame, columns: IdColumns) -> dict[str, Ids]:
    named = all(isinstance(name, Hashable) for name in columns) and None not in columns[:2]
    if not named or len(set(columns)) < 3:
        raise SpillpanelError("firm=, bank= and time= must name three different columns.")
    found = {}
    for role, name in columns._asdict().items():
        if name is None:
            found[role] = Ids(np.zeros(len(frame), dtype=np.intp), pd.Index(["all"], name="period"))
            continue
        words = f"{role} column {shown(name)}"
        codes, labels = encode_ids(column(frame, name, f"{role} column"), words)
        refuse_two_spellings(labels, words)
        found[role] = Ids(codes, labels.rename(name))
    return found | {"time": _one_spelling(found["time"])}


def id_doubts(*columns: Ids) -> list[str]:
    """The warnings of nearly equal ids."""
    return [
        doubt
        for ids in columns
        for doubt in similar_doubts(ids.labels, f"column {shown(ids.labels.name)}")
    ]


def _one_spelling(periods: Ids) -> Ids:
    """'2020Q1' and '2020q1' are one period. Text that names no period is a label like any other."""
    if periods.labels.dtype.kind != "O":
        return periods
    try:
        moments = read_labels(periods.labels, "time column")
    except SpillpanelError:
        return periods
    first, codes = np.unique(moments, return_index=True, return_inverse=True)[1:]
    return Ids(codes.take(periods.codes), periods.labels.take(first))


def specify(
    formula: str, data: Any, columns: IdColumns, context: Mapping[str, Any], subset: Any = None
) -> Specification:
    frame = as_frame(data, "data")
    if columns.time is not None and re.search(r"\b(lag|lead|diff)\s*\(", str(formula)):
        _refuse_duplicates(read_ids(frame, columns))
        panel = relationship_panel(frame, columns[:2], columns.time)
    else:
        panel = CrossSection(frame, numbered=True)
    specification = Specification.of(formula, panel, None, context, None, subset)
    specification.refuse_endog("and the controls here are only partialled out. Leave endog() out")
    parsed = specification.formulas[ONLY_GROUP]
    if len(parsed.outcomes) != 2:
        raise SpillpanelError(
            f"The formula has {counted(len(parsed.outcomes), 'outcome')}. Give the change in price "
            "and then the change in quantity, as in 'dp + dq ~ 1'."
        )
    nodes = specification.nodes[ONLY_GROUP].values()
    lags = [part.text for node in nodes for part in walk(node) if isinstance(part, Lag)]
    if lags and columns.time is None:
        raise SpillpanelError(
            f"{lags[0]} needs earlier periods. Use from_formula with time=, or compute it as a "
            "column first, as prepare(lagged=) does."
        )
    if parsed.instruments or parsed.cluster is not None:
        raise SpillpanelError(
            "The right side only holds controls to partial out: no brackets and no cluster_time(). "
            "For an effect for each group in each period, write absorb(group, period)."
        )
    return specification


@dataclass(frozen=True)
class Register:
    """The sample's ``values``: both changes, then the controls. ``positions`` are the caller's."""

    positions: np.ndarray
    values: np.ndarray
    controls: list[str]
    absorbed: list[np.ndarray]
    ids: dict[str, Ids]
    rows: int
    lost: dict[str, int]
    doubts: list[str]

    @classmethod
    def read(cls, specification: Specification, columns: IdColumns) -> Register:
        panel = specification.panels[ONLY_GROUP]
        ids = read_ids(panel._frame, columns)
        _refuse_duplicates(ids)
        doubts = id_doubts(*ids.values())
        design = build_design(Evaluator(specification), ONLY_GROUP, unit_effects=False)
        if len(design.outcomes) != 2:
            raise SpillpanelError("An outcome gives several columns. Use two outcomes of one each.")
        positions = in_sample(panel._rows.order, design.rows)
        if len(positions) < len(panel) or not isinstance(panel, CrossSection):
            ids = {role: part.take(positions) for role, part in ids.items()}
        values = design.stack([*design.outcomes, *design.regressors])
        controls = [column.name for column in design.regressors]
        counts = len(panel), design.lost, doubts + design.doubts
        return cls(positions, values, controls, [g.codes for g in design.absorbed], ids, *counts)

    def take(self, rows: np.ndarray) -> Register:
        """Some rows, as a register of their own."""
        return replace(
            self,
            positions=self.positions.take(rows),
            values=self.values.take(rows, axis=1),
            absorbed=[compact(codes.take(rows), codes.max() + 1)[0] for codes in self.absorbed],
            ids={role: part.take(rows) for role, part in self.ids.items()},
            rows=len(rows),
            lost={},
        )

    def remove_effects(self, time_effects: bool, intercept: bool) -> None:
        """Take the means and the absorbed effects out of ``values``, in place."""
        by_period = time_effects and len(self.ids["time"].labels) > 1
        factors = [*self.absorbed, self.ids["time"].codes] if by_period else self.absorbed
        if factors or intercept or time_effects:
            Absorbed([Groups.of(codes) for codes in factors]).remove(self.values)

    def partialled(self, slopes: np.ndarray | None = None) -> Register:
        """Without the controls, whose ``slopes`` are by default those of least squares."""
        if not self.controls:
            return self
        slopes = control_slopes(self.values @ self.values.T) if slopes is None else slopes
        changes = self.values[:2] - slopes @ self.values[2:]
        changes[sums_of_squares(changes) <= _ROUNDING * sums_of_squares(self.values[:2])] = 0.0
        return replace(self, values=changes)

    def cells(self, side: str) -> tuple[np.ndarray, int]:
        """A code for each bank, or each firm, in each period."""
        agents = self.ids[side]
        periods = self.ids["time"]
        if len(periods.labels) == 1:
            return agents.codes, len(agents.labels)
        size = len(agents.labels) * len(periods.labels)
        return compact(periods.codes * len(agents.labels) + agents.codes, size)


def control_slopes(gram: np.ndarray) -> np.ndarray:
    """From the cross products of both changes and the controls. Redundant controls do no harm."""
    root = whitener(gram[2:, 2:])
    return gram[:2, 2:] @ root.T @ root


def _refuse_duplicates(ids: dict[str, Ids]) -> None:
    firm, bank, time = ids.values()
    keys = firm.codes * len(bank.labels)
    keys += bank.codes
    if len(time.labels) > 1:
        keys *= len(time.labels)
        keys += time.codes
    ordered = np.sort(keys)
    repeats = int(np.count_nonzero(ordered[1:] == ordered[:-1]))
    if repeats:
        at = pd.Series(keys).duplicated().argmax()
        first = [shown(part.labels[part.codes[at]]) for part in (firm, bank, time)]
        raise SpillpanelError(
            f"The data hold {counted(repeats, 'duplicate row')} for a firm, bank and period, first "
            "for firm {} and bank {} in {}. Sum contracts to relationships with ".format(*first)
            + "RelationshipShocks.prepare, and name the periods with time=."
        )
