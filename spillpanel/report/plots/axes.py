"""What every plot starts from."""

from __future__ import annotations

from typing import Any

from spillpanel.errors import SpillpanelError, import_extra
from spillpanel.report.layout import Raw


def axes_for(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    """The caller's axes, or new ones of ``size`` inches."""
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[
            1
        ]
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "axhline"):
        raise SpillpanelError(f"ax= must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def literal(text: Any) -> str:
    """A name from the user's data, which matplotlib must not read as mathematics."""
    return text if isinstance(text, Raw) else str(text).replace("$", r"\$")
