"""Real data sets that ship with the package."""

from spillpanel.datasets.bundled import Dataset, load

__all__ = ["Dataset", "load"]
