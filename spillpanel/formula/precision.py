"""How much of a term is the rounding of the short floats that it is made from."""

import numpy as np

from spillpanel.data.frames import column
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Column, Lag, NetworkTerm, Node, children


def precision(evaluator: Evaluator, node: Node) -> float:
    """The rounding as a share of the node's size; 0 for doubles and whole numbers."""
    if isinstance(node, Column):
        stored = column(evaluator.specification.panels[node.group]._frame, node.name)
        if stored.dtype.kind != "f" or getattr(stored.dtype, "itemsize", 8) >= 8:
            return 0.0
        values = evaluator.value(node)
        share = float(np.finfo(f"f{stored.dtype.itemsize}").eps) / 2
        inexact = (np.floor(values) < values).any() or (np.abs(values) > 1 / share).any()
        return share if inexact else 0.0
    share = max((precision(evaluator, child) for child in children(node)), default=0.0)
    differenced = isinstance(node, Lag) and node.difference
    centred = isinstance(node, NetworkTerm) and node.periods > 0
    if share and (differenced or centred):
        # The level goes, and its rounding stays.
        before = evaluator.numbers(children(node)[0])
        after = evaluator.numbers(node) if differenced else before - _mean(before)
        squares = _mean(after**2)
        return share * float(np.sqrt(_mean(before**2) / squares)) if squares else share
    return share


def _mean(values: np.ndarray) -> float:
    return float(np.nansum(values) / max(np.count_nonzero(~np.isnan(values)), 1))
