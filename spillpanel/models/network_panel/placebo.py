"""The estimate against relabelled networks."""

from __future__ import annotations

from spillpanel.results.base import Results


class PlaceboMethods(Results):
    """Shared by the results of one equation and of a system."""
