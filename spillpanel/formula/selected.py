"""The rows that ``subset=`` and ``weights=`` leave in."""

import numpy as np

from spillpanel.formula.specification import Specification


def selected_rows(specification: Specification, group: str) -> np.ndarray:
    """Mark the rows, in sorted order, that are in the subset and have a weight above zero."""
    index = specification.panels[group]._rows
    chosen = np.ones(len(index), dtype=bool)
    selection = specification.selections.get(group)
    if selection is not None and selection.subset is not None:
        chosen &= selection.subset
    if selection is not None and selection.weights is not None:
        chosen &= selection.weights > 0
    return index.sort(chosen)
