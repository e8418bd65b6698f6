"""The options of ``fit``."""

from dataclasses import dataclass

from spillpanel.errors import SpillpanelError, check_choice, check_count
from spillpanel.linear.covariances.base import ErrorOptions

PROJECTIONS = ("projection-a", "projection-b", "projection-c")
INSTRUMENT_SETS = ("levels", *PROJECTIONS, "backward", "gmm")


@dataclass(frozen=True)
class FitOptions:
    instruments: str
    steps: int
    max_depth: int | None
    collapse: bool
    leave_one_out: bool
    diagnostics: bool
    errors: ErrorOptions

    def __post_init__(self) -> None:
        check_choice("instruments=", self.instruments, INSTRUMENT_SETS)
        check_choice("steps=", self.steps, [1, 2])
        for name in ("collapse", "leave_one_out", "diagnostics"):
            check_choice(f"{name}=", getattr(self, name), [True, False])
        if self.max_depth is not None:
            check_count("max_depth", self.max_depth)
        if self.instruments != "gmm" and (self.collapse or self.max_depth is not None):
            raise SpillpanelError(
                f"collapse= and max_depth= shape instruments='gmm', not {self.instruments!r}. "
                "Pass instruments='gmm', or leave them out."
            )
        if self.leave_one_out and self.instruments not in PROJECTIONS:
            raise SpillpanelError(
                f"leave_one_out= is for the projection sets, and {self.instruments!r} fits nothing "
                "to the regressors. Leave it out, or pass instruments='projection-b'."
            )
