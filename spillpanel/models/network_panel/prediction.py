"""Estimated effects, and prediction on new rows."""

from __future__ import annotations

from spillpanel.results.base import Results


class PredictionMethods(Results):
    """Shared by the results of one equation and of a system."""
