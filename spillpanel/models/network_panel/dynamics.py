"""How far a shock travels."""

from __future__ import annotations

from spillpanel.results.base import Results


class DynamicMethods(Results):
    """Shared by the results of one equation and of a system."""
