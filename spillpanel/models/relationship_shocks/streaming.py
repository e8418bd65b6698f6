"""Read a register one period at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from spillpanel.data.storage import Stored, stamped
from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.functions import pack, unpack
from spillpanel.formula.parse import parse_formula
from spillpanel.models.relationship_shocks.moments import Moments
from spillpanel.models.relationship_shocks.register import (
    IdColumns,
    Register,
    control_slopes,
    specify,
)
from spillpanel.progress import progress_bar


class PeriodReader(Stored):
    """Reads every period with one formula. ``center()`` and the like learn from the first."""

    def __init__(self, formula: str, columns: IdColumns, context: Mapping[str, Any]) -> None:
        self.formula = formula
        self.columns = columns
        self._context = context
        self._state: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return stamped({**self.__dict__, "_context": pack(self._context)})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self._context = unpack(self._context)

    def read(self, frame: Any) -> Register:
        """One period's register, less its means and absorbed effects."""
        one_period = self.columns._replace(time=None)
        specification = specify(self.formula, frame, one_period, self._context)
        self._context = specification.context
        specification.transform_state = self._state
        register = Register.read(specification, self.columns)
        register.remove_effects(time_effects=True, intercept=True)
        return register

    def accumulate(self, source: Any) -> Streamed:
        """The moments of all periods, and the slopes on any controls."""
        parsed = parse_formula(self.formula)
        for term in parsed.absorbed:
            if self.columns.time not in [factor.name for factor in term.factors]:
                raise SpillpanelError(
                    f"The effects of {term.name} span periods, so they need all periods at once. "
                    f"Add the time column, as in absorb({term.name}, {self.columns.time})."
                )
        slopes = None
        if parsed.regressors:
            if isinstance(source, Iterator):
                raise SpillpanelError(
                    "With controls the periods are read twice, and an iterator can be read once. "
                    "Pass a list, or a function that starts the iterator anew."
                )
            grams = [part.values @ part.values.T for part in self._registers(source)]
            slopes = control_slopes(np.add.reduce(grams))
        periods = (Moments.of(part.partialled(slopes)) for part in self._registers(source))
        return Streamed(self, sum(periods, start=next(periods)), slopes)

    def _registers(self, source: Any) -> Iterator[Register]:
        frames = source() if callable(source) else source
        if not isinstance(frames, Iterable) or hasattr(frames, "columns"):
            raise SpillpanelError(
                "Give the periods as a list or iterator of frames, or a function that returns one."
            )
        seen: set[Any] = set()
        controls = None
        for frame in progress_bar(frames, unit="period", leave=False):
            register = self.read(frame)
            periods = list(register.ids["time"].labels) if self.columns.time is not None else []
            if seen.intersection(periods):
                raise SpillpanelError(
                    f"The period {listed(seen.intersection(periods), 1)} comes in two frames, so "
                    "pairs across them would be lost. Give each period whole."
                )
            seen.update(periods)
            if controls not in (None, register.controls):
                raise SpillpanelError(
                    f"The controls differ between periods: {listed(controls)} and "
                    f"{listed(register.controls)}. List every category, as in C(g, levels=[...])."
                )
            controls = register.controls
            yield register
        if controls is None:
            raise SpillpanelError("There are no periods to read. Check the source of the frames.")


class Streamed(NamedTuple):
    """All that is kept of the periods. ``slopes`` are those on any controls."""

    reader: PeriodReader
    moments: Moments
    slopes: np.ndarray | None
