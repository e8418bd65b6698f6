"""A confidence set that need not be one bounded interval."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of one coefficient that a test does not reject. ``value in set`` asks for one.

    Attributes
    ----------
    name, term : str
        The test, and the coefficient.
    intervals : tuple of (low, high)
        In ascending order. There may be none, and the outer ends may be infinite.
    alpha : float
    warnings : tuple of str

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "income ~ lag(income)", counties.data, "county", "year").fit("levels")
    >>> found = result.anderson_rubin_set("lag(income)")
    >>> found.bounded, result.params["lag(income)"] in found
    (True, True)
    """

    name: str
    term: str
    intervals: tuple[tuple[float, float], ...]
    alpha: float
    warnings: tuple[str, ...] = ()

    @property
    def bounded(self) -> bool:
        """Whether every end is finite."""
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    @property
    def empty(self) -> bool:
        """Whether the test rejects every value."""
        return not self.intervals

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        parts = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self.intervals)
        title = f"{100 * (1 - self.alpha):g}% {self.name} for {self.term}: {parts or 'empty'}"
        return "\n".join([title, *(f"Warning: {warning}" for warning in self.warnings)])
