"""What lets the pickles and imports of earlier releases work. Importing it is enough."""

from spillpanel._compat import modules

__all__ = ["modules"]
