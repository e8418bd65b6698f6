"""The networks that a sample's errors may follow, and its rows laid over their units."""

from typing import Any, NamedTuple

import numpy as np

from spillpanel.data.frames import name_list
from spillpanel.errors import SpillpanelError, listed, unknown
from spillpanel.formula.design import in_sample
from spillpanel.linear.sample import EstimationSample
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.networks.links import Links
from spillpanel.networks.network import Network


class Period(NamedTuple):
    """One period's transformed rows, and the panel's code for each one's unit."""

    position: int
    rows: slice
    units: np.ndarray

    def pick(self, by_unit: np.ndarray) -> np.ndarray:
        """Of a value for each of the panel's units, those of the rows."""
        return by_unit if len(self.units) == len(by_unit) else by_unit[self.units]


def periods_of(sample: EstimationSample) -> list[Period]:
    units = sample.effects.on_rows(in_sample(sample.panel._rows.unit, sample.design.rows))
    return [Period(at, rows, units[rows]) for at, rows in sample.period_rows.items()]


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


def chosen_networks(sample: EstimationSample, names: Any) -> dict[str, AlignedNetwork]:
    """The model's networks that ``cov_network=`` names; by default, all in the formula."""
    specification = sample.design.specification
    used = formula_networks(sample)
    if not used and not name_list(names):
        raise SpillpanelError(
            "The formula uses no network. Pass one in networks=, and name it with cov_network=."
        )
    chosen = {}
    for name in name_list(names) or used:
        if isinstance(name, Network):
            raise SpillpanelError(
                "cov_network= takes a name. Pass the network itself in networks=."
            )
        if name not in used and name not in specification.all_networks:
            raise unknown("network", name, {**used, **specification.all_networks})
        rows = sample.panel._rows
        chosen[name] = used.get(name) or AlignedNetwork(
            name, specification.all_networks[name], rows, rows, True
        )
    return chosen


def one_network(sample: EstimationSample, name: Any) -> AlignedNetwork:
    """The network with that name; without one, the formula's or else the model's only one."""
    names = list(formula_networks(sample) or sample.design.specification.all_networks)
    if isinstance(name, str) or (name is None and len(names) == 1):
        return next(iter(chosen_networks(sample, name or names).values()))
    if not names:
        raise SpillpanelError("The model has no network. Pass one in networks=, and fit again.")
    raise SpillpanelError(f"Give network= one of the names {listed(names)}.")


def weights_in(network: AlignedNetwork, period: int) -> Links:
    """A period's links as a network term weighs them."""
    return network.at(period).links.scaled(np.nan_to_num(network.scale(period)))
