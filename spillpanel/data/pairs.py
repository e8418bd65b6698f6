"""Panels whose units are combinations of columns, such as a firm and its bank."""

from collections.abc import Hashable, Sequence

import pandas as pd

from spillpanel.data.frames import column
from spillpanel.data.labels import combine_codes, encode_ids
from spillpanel.data.panel import Panel
from spillpanel.data.similar import similar_doubts
from spillpanel.errors import SpillpanelError, shown

PAIR = "(relationship)"


def relationship_panel(frame: pd.DataFrame, units: Sequence[Hashable], time: Hashable) -> Panel:
    """A panel whose units are the combinations of some columns, so that lags follow each."""
    if not len(units):
        raise SpillpanelError("unit= names no column. Give the columns that identify a unit.")
    parts = []
    doubts = []
    for name in units:
        codes, labels = encode_ids(column(frame, name), f"column {shown(name)}")
        parts.append(codes)
        doubts += similar_doubts(labels, f"column {shown(name)}")
    panel = Panel(frame.assign(**{PAIR: combine_codes(parts)}), PAIR, time)
    panel._doubt(*doubts)
    return panel
