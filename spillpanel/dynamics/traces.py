"""Exact mean own responses from sparse factors, where the network allows them.

A few factorisations give the trace of ``(I - A)^-1 C``, in place of one solution for each unit.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu

from spillpanel.dynamics.multipliers import Average
from spillpanel.dynamics.propagation import Channel, Feedback
from spillpanel.estimation.sparse_traces import log_det_and_trace
from spillpanel.networks.links import Links
from spillpanel.progress import progress_bar

# With fewer units, or factors with more entries for each, solving unit by unit is as quick.
_FEWEST_UNITS = 500
_ENTRIES_PER_UNIT = 150
# A central difference with this relative step is right to about ten digits.
_REAL_STEP = 1e-5
_PIVOT_SHARE = 0.1
_PIVOTING = {"diag_pivot_thresh": _PIVOT_SHARE, "options": {"SymmetricMode": True}}


def own_by_factors(
    feedback: Feedback, group: str, channels: Sequence[Channel]
) -> dict[Channel, Average] | None:
    """As `Multipliers.own` with an exact trace. None if the factors would not stay sparse."""
    units = feedback.blocks[group].stop - feedback.blocks[group].start
    budget = _ENTRIES_PER_UNIT * units
    every = list(dict.fromkeys([*feedback.strengths, *channels]))
    if units < _FEWEST_UNITS or sum(_paths(channel, feedback) for channel in every) > budget:
        return None
    system, entries = _matrices(feedback, every)
    factors = _sparse_factors(system, budget)
    if factors is None:
        return None
    steps = {c: _REAL_STEP / _growth(factors, entries[c]) for c in feedback.strengths}
    # Every later factorisation takes over this one's order of elimination.
    order = np.argsort(factors.perm_c)
    system = system[order][:, order]
    entries = {channel: matrix[order][:, order] for channel, matrix in entries.items()}
    averages = {}
    for channel in progress_bar(channels, desc="Direct effects", leave=False):
        entry = entries[channel]
        slopes = {
            other: _trace(system - step * entries[other], entry) / (2 * step)
            - _trace(system + step * entries[other], entry) / (2 * step)
            for other, step in steps.items()
        }
        gradient = np.zeros(len(feedback.params))
        for route in feedback.routes:
            gradient[route.coefficient] += route.weight * slopes[route.channel]
        averages[channel] = Average(np.array([_trace(system, entry) / units]), gradient / units)
    return averages


def _paths(channel: Channel, feedback: Feedback) -> float:
    """About how many entries the channel's steps have once they are multiplied out."""
    rows = feedback.blocks[channel.target]
    links = [step.forward for step in channel.steps]
    return (rows.stop - rows.start) * np.prod([max(s.direct.nnz / s.shape[0], 1) for s in links])


def _matrices(
    feedback: Feedback, channels: Sequence[Channel]
) -> tuple[sparse.csc_array, dict[Channel, sparse.csc_array]]:
    """``I - A`` and each channel's matrix, with outcomes in units of their spreads.

    Each cluster's mean and each group's sum is an unknown of its own, after the outcomes. That
    keeps the matrix sparse, and like the spreads leaves every trace as it is.
    """
    links = {channel: _product(channel, feedback) for channel in channels}
    start = max(block.stop for block in feedback.blocks.values())
    size = start + sum(part.pools.shape[0] for part in links.values() if part.pools is not None)
    system = sparse.eye_array(size, format="csc")
    entries = {}
    for channel, part in links.items():
        target = feedback.blocks[channel.target].start
        source = feedback.blocks[channel.source].start
        entry = _placed(part.direct, target, source, size)
        if part.members is not None and part.pools is not None:
            entry = entry + _placed(part.members, target, start, size)
            system = system - _placed(part.pools, start, source, size)
            start += part.pools.shape[0]
        spreads = feedback.spreads
        entries[channel] = spreads[channel.source] / spreads[channel.target] * entry
        system = system - feedback.strengths.get(channel, 0.0) * entries[channel]
    return system, entries


def _product(channel: Channel, feedback: Feedback) -> Links:
    rows = feedback.blocks[channel.source]
    identity = Links(sparse.eye_array(rows.stop - rows.start, format="csr"))
    return reduce(lambda earlier, step: step.forward @ earlier, channel.steps, identity)


def _placed(matrix: sparse.csr_array, row: int, column: int, size: int) -> sparse.csc_array:
    listed = matrix.tocoo()
    return sparse.csc_array((listed.data, (listed.row + row, listed.col + column)), (size, size))


def _sparse_factors(system: sparse.csc_array, budget: int) -> SuperLU | None:
    """The factors, if they are complete within about ``budget`` entries."""
    if system.nnz > budget:
        return None
    try:
        factors = spilu(
            system, 0.0, 2 * budget / system.nnz, permc_spec="MMD_AT_PLUS_A", **_PIVOTING
        )
    except RuntimeError:
        return None
    values = np.random.default_rng(0).standard_normal(system.shape[0])
    complete = np.allclose(system @ factors.solve(values), values, rtol=0, atol=1e-11)
    return factors if complete and factors.nnz <= budget else None


def _growth(factors: SuperLU, entry: sparse.csc_array) -> float:
    """Roughly the largest eigenvalue of ``(I - A)^-1 C``, or 1: how fast a trace bends along C."""
    vector = np.random.default_rng(0).standard_normal(entry.shape[0])
    lengths = []
    for _ in range(4):
        vector = factors.solve(entry @ vector) / (np.linalg.norm(vector) or 1.0)
        lengths.append(float(np.linalg.norm(vector)))
    return max(lengths) or 1.0


def _trace(system: sparse.csc_array, entry: sparse.csc_array) -> float:
    """The trace of ``system^-1 entry``."""
    return log_det_and_trace(system, entry, _PIVOT_SHARE, ordered=True)[1]
