"""The options of ``fit``."""

from dataclasses import dataclass

from spillpanel.errors import check_choice
from spillpanel.linear.covariances.base import ErrorOptions


@dataclass(frozen=True)
class FitOptions:
    system: bool
    transform: str
    steps: int | str
    first_weight: str
    diagnostics: bool
    errors: ErrorOptions

    def __post_init__(self) -> None:
        check_choice("system=", self.system, [True, False])
        check_choice("transform=", self.transform, ["fd", "fod"])
        check_choice("steps=", self.steps, [1, 2, "iterated"])
        check_choice("first_weight=", self.first_weight, ["full", "block", "identity"])
        check_choice("diagnostics=", self.diagnostics, [True, False])
