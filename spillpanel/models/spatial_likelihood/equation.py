"""A spatial model's sample, with each period's networks among the units that it has."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.groups import Groups
from spillpanel.formula.design import Design, build_design, in_sample
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.sample import EstimationSample
from spillpanel.models.spatial_likelihood.kernels.bias import Lags
from spillpanel.models.spatial_likelihood.kernels.layers import Layer, Layout, by_layer
from spillpanel.models.spatial_likelihood.kernels.likelihood import Likelihood
from spillpanel.models.spatial_likelihood.kernels.weights import Weights
from spillpanel.models.spatial_likelihood.roles import ERROR, Roles
from spillpanel.networks.aligned import AlignedNetwork

# Whether each choice has unit effects, and period effects.
EFFECTS = {
    "unit": (True, False),
    "time": (False, True),
    "both": (True, True),
    "none": (False, False),
}
_NAMES = {"unit": "unit", "time": "period", "both": "unit and period"}


class Equation(EstimationSample[Absorbed]):
    """``lag_network`` is W and ``error_network`` is M; either may be None."""

    def __init__(self, evaluator: Evaluator, roles: Roles, effects: str, error: str | None) -> None:
        specification = evaluator.specification
        self.roles = roles
        self.kinds = EFFECTS[effects]
        design = build_design(evaluator, ONLY_GROUP, unit_effects=False)
        _check_subset(design)
        index = design.panel._rows
        self.lag_network = roles.spatial and specification.aligned(roles.spatial[1])
        self.error_network = None
        if self.lag_network is not None:
            design = _without_unreached(design, self.lag_network)
        if error is not None:
            self.error_network = AlignedNetwork(
                error, specification.all_networks[error], index, index, True
            )
        self.design = design
        self.layers = self.layers_of(self.lag_network, self.error_network)
        if self.error_network is not None and error not in design.networks:
            networks = {**design.networks, self.error_network.name: self.error_network.facts()}
            design = replace(
                design, networks=networks, doubts=[*design.doubts, *self.error_network.doubts()]
            )
        design = self._with_spatial_lag(design)
        units = Groups.of(in_sample(index.unit, design.rows), "unit")
        periods = Groups.of(in_sample(index.period, design.rows), str(design.panel.time))
        factors = [
            groups for groups, used in zip((units, periods), self.kinds, strict=True) if used
        ]
        design = replace(
            design, unit_effects=self.kinds[0], absorbed=[] if self.kinds[0] else factors
        )
        name = f"the {_NAMES[effects]} effects" if factors else "the intercept"
        super().__init__(design, Absorbed(factors, None, design.formula.intercept), name)
        if roles.spatial and roles.spatial[0] not in [column.term for column in self.columns]:
            raise SpillpanelError(
                f"{roles.spatial[0].name} does not vary apart from {name} and the earlier "
                "regressors. Check that the network has links among these units."
            )
        if self.error_network and not any(
            layer.error and layer.error.matrix.nnz for layer in self.layers
        ):
            raise SpillpanelError(
                f"The network {error!r} has no link among the sample's units. Check its ids."
            )

    @property
    def names(self) -> list[str]:
        return [*super().names, *([ERROR] if self.error_network else [])]

    @property
    def balanced(self) -> bool:
        """Whether consecutive periods all have the same units and networks."""
        positions = self.calendar_positions
        return len(self.layers) == 1 and positions[-1] - positions[0] + 1 == len(positions)

    def likelihood(self, correction: bool, layers: list[Layer] | None = None) -> Likelihood:
        """On centred variables. Other ``layers`` may add a spatial lag, as the last regressor."""
        layers = layers or self.layers
        rows = [
            self.outcome,
            *([np.ones(len(self.outcome))] if self.has_intercept else []),
            *self.regressors,
        ]
        spatial = None
        if self.roles.spatial:
            spatial = super().names.index(self.roles.spatial[0].name)
        elif layers[0].lag is not None:
            spatial = len(rows) - 1
            rows.append(_spatial_lag(self.design, layers))
        layout = Layout(layers, self.effects, self.kinds, correction, self.roles.dynamic)
        return Likelihood(np.array(rows), spatial, layout)

    def lags(self) -> Lags:
        """The lagged outcomes of a balanced sample, as the bias step takes them."""
        aligned = self.design.specification.aligned
        return {
            self.names.index(term.name): self.layers_of(aligned(node), None)[-1].lag
            if node
            else None
            for term, node in self.roles.lags.items()
            if term.name in self.names
        }

    def layers_of(self, lag: AlignedNetwork | None, error: AlignedNetwork | None) -> list[Layer]:
        """The sample's periods, joined into runs where their units and networks are the same."""
        index = self.design.panel._rows
        units = in_sample(index.unit, self.design.rows)
        codes = Groups.of(units).codes
        changing = any(network.changing for network in (lag, error) if network)
        layers: list[Layer] = []
        for period, rows in _period_rows(self.design).items():
            same_units = bool(layers) and np.array_equal(layers[-1].units, codes[rows])
            networks = [layers[-1].lag, layers[-1].error] if same_units else []
            if changing or not same_units:
                networks = [
                    _weights_among(net, period, units[rows]) if net else None
                    for net in (lag, error)
                ]
            if same_units and all(map(_alike, networks, (layers[-1].lag, layers[-1].error))):
                joined = slice(layers[-1].rows.start, rows.stop)
                layers[-1] = replace(layers[-1], rows=joined, periods=layers[-1].periods + 1)
                continue
            first, second = networks
            layers.append(
                Layer(rows, 1, codes[rows], first, first if _alike(first, second) else second)
            )
        return layers

    def weight_lost(self) -> float:
        """The mean share of a unit's link weight that comes from sources outside the sample."""
        index = self.panel._rows
        units = in_sample(index.unit, self.design.rows)
        shares = [0.0]
        for network in filter(None, (self.lag_network, self.error_network)):
            lost = 0.0
            for period, rows in _period_rows(self.design).items():
                part = network.at(period)
                total = part.total[units[rows]]
                reached = part.links.weight_from(_marks(units[rows], len(index.units)))[units[rows]]
                lost += np.sum((total - reached)[total > 0] / total[total > 0])
            shares.append(lost / len(units))
        return max(shares)

    def _with_spatial_lag(self, design: Design) -> Design:
        """The likelihood needs the mean over the sample's rows, not over all observed outcomes."""
        if not self.roles.spatial:
            return design
        values = np.full(len(design.panel), np.nan)
        values[design.rows] = _spatial_lag(design, self.layers)
        term = self.roles.spatial[0]
        columns = [replace(c, values=values) if c.term == term else c for c in design.regressors]
        return replace(design, regressors=columns)


def _spatial_lag(design: Design, layers: list[Layer]) -> np.ndarray:
    def through(layer: Layer, columns: np.ndarray) -> np.ndarray:
        assert layer.lag is not None
        return layer.lag.matrix @ columns

    return by_layer(layers, in_sample(design.outcomes[0].values, design.rows), through)


def _alike(first: Weights | None, second: Weights | None) -> bool:
    return first is second or (first is not None and second is not None and first.equals(second))


def _period_rows(design: Design) -> dict[int, slice]:
    blocks = design.panel._rows.blocks
    bounds = [
        *np.searchsorted(design.rows, [block.start for block in blocks.values()]),
        len(design.rows),
    ]
    return {
        at: slice(*map(int, ends))
        for at, ends in zip(blocks, pairwise(bounds), strict=True)
        if ends[0] < ends[1]
    }


def _marks(units: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(units, minlength=size) > 0


def _weights_among(network: AlignedNetwork, period: int, units: np.ndarray) -> Weights:
    """As in every network term, absent sources are left out and the others rescaled."""
    size = len(network.targets.units)
    scale = np.nan_to_num(network.scale(period, _marks(units, size)))
    matrix = network.at(period).links.scaled(scale).matrix()
    return Weights(sparse.csr_array(matrix if len(units) == size else matrix[units][:, units]))


def _without_unreached(design: Design, network: AlignedNetwork) -> Design:
    """A unit whose sources are all absent has no spatial lag, and then goes absent itself."""
    index = design.panel._rows
    while True:
        units = in_sample(index.unit, design.rows)
        scales = (
            network.scale(period, _marks(units[rows], len(index.units)))[units[rows]]
            for period, rows in _period_rows(design).items()
        )
        unreached = np.isnan(np.concatenate(list(scales)))
        if not unreached.any():
            return design
        design = design.without(unreached, "no neighbour in the sample")


def _check_subset(design: Design) -> None:
    subset = design.selection.subset
    if subset is None:
        return
    index = design.panel._rows
    kept = np.bincount(index.period, index.sort(subset))
    split = (kept > 0) & (kept < np.bincount(index.period))
    if split.any():
        raise SpillpanelError(
            f"The subset drops units in {counted(int(split.sum()), 'period')}, and the likelihood "
            "needs every unit that its network links. Choose only periods with subset=. To treat "
            "the other units as if they did not exist, filter the data and the network."
        )
