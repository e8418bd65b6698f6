"""What lets the pickles and imports of earlier releases work. Importing it is enough."""

from spillpanel._compat import linear_results, modules, other_results

__all__ = ["linear_results", "modules", "other_results"]
