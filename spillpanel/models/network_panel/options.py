"""The options of ``fit``."""

from __future__ import annotations

from dataclasses import dataclass, replace

from spillpanel.data.limits import MOST_STEPS, check_at_most
from spillpanel.errors import SpillpanelError, check_choice, check_count
from spillpanel.linear.covariances.base import ErrorOptions

PROJECTIONS = ("projection-a", "projection-b", "projection-c")
INSTRUMENT_SETS = ("levels", *PROJECTIONS, "backward", "pooled", "gmm")
METHODS = ("iv", "within", "corrected")


@dataclass(frozen=True)
class FitOptions:
    """``instruments`` is None until `resolved`, and for a method without any."""

    instruments: str | None
    steps: int
    max_depth: int | None
    collapse: bool
    leave_one_out: bool
    diagnostics: bool
    errors: ErrorOptions
    method: str = "iv"
    min_depth: int = 1

    def __post_init__(self) -> None:
        check_choice("instruments=", self.instruments, [*INSTRUMENT_SETS, None])
        check_choice("method=", self.method, METHODS)
        check_at_most("min_depth", self.min_depth, 1, MOST_STEPS)
        shapes_instruments = (
            self.collapse or self.leave_one_out or self.max_depth or self.min_depth > 1
        )
        if self.method != "iv" and (self.instruments is not None or shapes_instruments):
            raise SpillpanelError(
                f"method={self.method!r} uses no instruments. Leave out instruments= and the "
                "options that shape them, or method=."
            )
        check_choice("steps=", self.steps, [1, 2])
        for name in ("collapse", "leave_one_out", "diagnostics"):
            check_choice(f"{name}=", getattr(self, name), [True, False])
        if self.max_depth is not None:
            check_count("max_depth", self.max_depth)
        if self.instruments != "gmm" and (self.collapse or self.max_depth is not None):
            raise SpillpanelError(
                "collapse= and max_depth= shape instruments='gmm', and no other set. "
                "Pass instruments='gmm', or leave them out."
            )
        if self.leave_one_out and self.instruments not in (*PROJECTIONS, None):
            raise SpillpanelError(
                f"leave_one_out= is for the projection sets, and {self.instruments!r} fits nothing "
                "to the regressors. Leave it out, or pass instruments='projection-b'."
            )

    def resolved(self, has_endog: bool) -> FitOptions:
        """With the default set of instruments: projections overfit values that lie further back."""
        if self.instruments is not None or self.method != "iv":
            return self
        deep = (has_endog or self.min_depth > 1) and not self.leave_one_out
        return replace(self, instruments="pooled" if deep else "projection-b")
