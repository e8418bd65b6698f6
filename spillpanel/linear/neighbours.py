"""The networks that a sample's errors may follow, and its rows laid over their units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spillpanel.formula.design import in_sample
from spillpanel.linear.sample import EstimationSample
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.networks.links import Links

_ENTRIES_PER_BATCH = 550_000


class Period(NamedTuple):
    """One period's transformed rows, and the panel's code for each one's unit."""

    position: int
    rows: slice
    units: np.ndarray


def periods_of(sample: EstimationSample) -> list[Period]:
    units = sample.effects.on_rows(in_sample(sample.panel._rows.unit, sample.design.rows))
    return [Period(at, rows, units[rows]) for at, rows in sample.period_rows.items()]


def in_batches(periods: list[Period], entries_each: int) -> Iterator[list[Period]]:
    """As many periods at a time as keep a table of units by periods small."""
    size = max(_ENTRIES_PER_BATCH // entries_each, 1)
    return (periods[start : start + size] for start in range(0, len(periods), size))


def by_unit(values: np.ndarray, periods: list[Period], n_units: int) -> np.ndarray:
    """Variables on the transformed rows, as units by periods by variables; 0 for the absent."""
    rows = slice(periods[0].rows.start, periods[-1].rows.stop)
    if rows.stop - rows.start == n_units * len(periods):
        return np.ascontiguousarray(values[:, rows].reshape(len(values), len(periods), n_units).T)
    table = np.zeros((n_units, len(periods), len(values)))
    for at, period in enumerate(periods):
        table[period.units, at] = values[:, period.rows].T
    return table


def formula_networks(sample: EstimationSample) -> dict[str, AlignedNetwork]:
    """The networks whose targets are the sample's units, under their names in the formula."""
    design = sample.design
    terms = design.specification.network_terms(design.group)
    return {
        term.network: design.specification.aligned(term)
        for term in terms
        if term.group == design.group
    }


def weights_in(network: AlignedNetwork, period: int) -> Links:
    """A period's links as a network term weighs them."""
    return network.at(period).links.scaled(np.nan_to_num(network.scale(period)))
