"""Read the column of weights."""

import numpy as np

from spillpanel.data.frames import column, refuse_rows
from spillpanel.errors import shown
from spillpanel.formula import values as factor_values
from spillpanel.formula.specification import Specification


def read_weights(specification: Specification, group: str) -> np.ndarray | None:
    """The group's weights in its panel's sorted order, if it has any. NaN is missing."""
    name = specification.weights.get(group)
    if name is None:
        return None
    panel = specification.panels[group]
    role = f"The weights= column {shown(name)}"
    values = factor_values.from_series(column(panel._frame, name, "weights= column"))
    if not factor_values.is_numeric(values):
        raise factor_values.text_error(values, role)
    wrong = (values < 0) | np.isinf(values)
    refuse_rows(wrong, panel._frame.index, f"{role} is negative or infinite", "Correct those rows.")
    return panel._rows.sort(values.astype(float))
