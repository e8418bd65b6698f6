"""What every plot starts from."""

from collections.abc import Sequence
from typing import Any

from spillpanel.errors import SpillpanelError, import_extra
from spillpanel.report.layout import Raw


def axes_for(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    """The caller's axes, or new ones of ``size`` inches."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "axhline"):
        raise SpillpanelError(f"ax= must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def literal(text: Any) -> str:
    """A name from the user's data, which matplotlib must not read as mathematics."""
    return text if isinstance(text, Raw) else str(text).replace("$", r"\$")


def legend_above(ax: Any, handles: Sequence[Any], names: Sequence[Any]) -> None:
    """A legend that hides no data. Names are given outright, as matplotlib skips ``_name``."""
    texts = [literal(name) for name in names]
    columns = max(1, min(len(texts), 70 // (8 + max(map(len, texts)))))
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": columns, "frameon": False}
    legend = ax.legend(handles, ["x"] * len(texts), **place)
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set_text(text)


def whole_number_ticks(axis: Any) -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def marker_style(position: int) -> dict[str, str]:
    """A colour and a shape, so that series also differ in black and white."""
    return {"color": f"C{position % 10}", "marker": "osD^vPX"[position % 7]}
