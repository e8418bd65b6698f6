"""Any model's network coefficients against their distribution on relabelled networks."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spillpanel.data.limits import MOST_REFITS, check_at_most
from spillpanel.errors import SpillpanelError, counted, listed, shown, unknown, warn
from spillpanel.estimation.linear import whitener
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.parse import Term
from spillpanel.formula.specification import Specification
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.networks.network import Network
from spillpanel.parallel.runner import run_tasks
from spillpanel.placebo.outcome import PlaceboTest, permutation_pvalues
from spillpanel.placebo.relabelling import Relabelling, uses_network

_LARGEST_SHARE_UNMOVED = 0.25
_SIGN_FLIPS = 40
_STANDARD_DEVIATIONS = 2.5

# From an evaluator to the tested coefficients and their covariance. It must pickle.
Refit = Callable[[Evaluator], tuple[np.ndarray, np.ndarray]]


def network_names(specification: Specification, groups: Sequence[str], network: Any) -> list[str]:
    """The networks that the user means: a name, a product, the object itself, or a list."""
    terms = [term for group in groups for term in specification.network_terms(group)]
    known = {name: specification.networks[name] for term in terms for name in term.networks}
    if not known:
        raise SpillpanelError("The formula uses no network, so there is nothing to relabel.")
    names: list[str] = []
    for item in network if isinstance(network, list | tuple) and network else [network]:
        if isinstance(item, Network):
            found = [name for name, candidate in known.items() if candidate is item]
        elif isinstance(item, str):
            found = [item] if item in known else [part.strip(" `") for part in item.split("@")]
        else:
            found = []
        if not found:
            raise SpillpanelError(
                f"{shown(item)} is not one of this fit's networks. Name one of {listed(known)}."
            )
        for name in found:
            if name not in known:
                raise unknown("network", name, known)
        names += found
    return list(dict.fromkeys(names))


def carries_network(
    specification: Specification, group: str, term: Term, names: Sequence[str]
) -> bool:
    return any(uses_network(specification.nodes[group][factor], names) for factor in term.factors)


@dataclass(frozen=True)
class Placebo:
    """What a model family supplies.

    ``terms`` names the coefficients that ``refit`` returns. ``residuals`` holds, for each group
    that is fitted again, a value for each row of its panel in sorted order, or NaN.
    ``allowed_for`` holds the networks whose shared shocks a group's standard errors allow for.
    """

    specification: Specification
    names: Sequence[str]
    terms: Sequence[str]
    refit: Refit
    residuals: Mapping[str, np.ndarray]
    allowed_for: Mapping[str, Collection[str]]
    relabel: str = "both"

    def run(self, params: np.ndarray, cov: np.ndarray, draws: int, **options: Any) -> PlaceboTest:
        """Compare the fit's own ``params`` and ``cov``. The options are those of `run_tasks`."""
        draws = check_at_most("draws", draws, 1, MOST_REFITS)
        self._check_formulas()
        observed = _studentise(params, cov)
        inputs = self.specification
        relabelling = Relabelling(inputs, self.names, list(self.residuals), self.relabel)
        sources = inputs.texts, inputs.panels, inputs.networks, inputs.context, inputs.selections
        options["identity"] = sources, sorted(self.names), self.refit
        if inputs.instrument_texts:
            options["identity"] += (inputs.instrument_texts,)
        if self.relabel != "both":
            options["identity"] += (self.relabel,)
        run = run_tasks(_draw, range(draws), (relabelling, self.refit), noun="draw", **options)
        if len(run.failures) == draws:
            raise SpillpanelError(f"No relabelled network could be fitted: {run.doubts()[0]}")
        drawn = np.array([values for values in run.values if values is not None])
        doubts = [*run.doubts(), *self._dependence_doubts()]
        doubts += _mixing_doubts(relabelling.share_unmoved, observed, drawn)
        warn(*doubts)
        return PlaceboTest(
            name="Placebo test",
            null=f"{listed(self.names)} explains no more than a relabelled network",
            statistic=float(observed[-1]),
            df=len(self.terms),
            pvalue=float(permutation_pvalues(observed, drawn)[-1]),
            distribution="permutation",
            warnings=tuple(doubts),
            networks=tuple(self.names),
            seed=run.seed,
            relabel=self.relabel,
            _terms=tuple(self.terms),
            _observed=observed,
            _drawn=drawn,
            _failures=run.failures,
        )

    def _check_formulas(self) -> None:
        for group, formula in self.specification.formulas.items():
            outcomes = formula.outcomes if group in self.residuals else ()
            for term in (*outcomes, *filter(None, [formula.cluster]), *formula.absorbed):
                if carries_network(self.specification, group, term, self.names):
                    raise SpillpanelError(
                        f"{term.name} is an outcome or defines effects, and would change with the "
                        "network. Compute it as a column before the fit."
                    )

    def _dependence_doubts(self) -> list[str]:
        doubts = []
        for group, residuals in self.residuals.items():
            used = {
                self.specification.aligned(term): None
                for term in self.specification.network_terms(group)
                if not set(term.networks).isdisjoint(self.names)
            }
            doubts += [
                _shared_shock_doubt(network)
                for network in used
                if network.name not in self.allowed_for[group]
                and (network.one_group or self.relabel == "both")
                and _shares_shocks(network, residuals)
            ]
        return list(dict.fromkeys(doubts))


def _shared_shock_doubt(network: AlignedNetwork) -> str:
    remedy = "Pass relabel='sources', which keeps it."
    if network.one_group:
        remedy = f"Fit with cov_type='network', cov_network={network.name!r}, and run it again."
    return (
        f"Units that {network.name!r} links, or that share a source in it, have correlated "
        "residuals. Relabelling removes that correlation too, so the placebo rejects too often: a "
        f"small p-value may show shared shocks, not spillovers. {remedy}"
    )


def _draw(shared: tuple[Relabelling, Refit], _: int, rng: np.random.Generator) -> np.ndarray:
    relabelling, refit = shared
    return _studentise(*refit(relabelling.draw(rng)))


def _studentise(params: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The coefficients, then their t statistics, then their joint Wald statistic."""
    root = whitener(cov) if np.isfinite(cov).all() else np.empty((0, 0))
    if len(root) < len(params):
        raise SpillpanelError(
            f"The covariance of the {counted(len(params), 'network coefficient')} has rank "
            f"{len(root)}. Use fewer network terms, or more units or clusters."
        )
    wald = np.sum((root @ params) ** 2)
    return np.concatenate([params, params / np.sqrt(np.diag(cov)), [wald]])


def _mixing_doubts(share_unmoved: float, observed: np.ndarray, drawn: np.ndarray) -> list[str]:
    unchanged = np.isclose(drawn, observed, rtol=1e-7, atol=0).all(axis=1)
    if unchanged.mean() > 0.05:
        return [
            f"{unchanged.sum():,} of {counted(len(drawn), 'draw')} repeat the real estimate: "
            "relabelling within clusters leaves this network as it is, as when its groups are the "
            "clusters. A large p-value then says nothing. Use coarser clusters."
        ]
    if share_unmoved > _LARGEST_SHARE_UNMOVED:
        return [
            f"The clusters are so small that {share_unmoved:.0%} of the units keep their place in "
            "a draw, which costs power. A large p-value says little. Use coarser clusters."
        ]
    return []


def _shares_shocks(network: AlignedNetwork, residuals: np.ndarray) -> bool:
    """Whether residuals agree along links, or among a source's targets, more than by chance.

    Chance is measured by flipping each unit's sign, which keeps its variance and its own history.
    """
    rows = network.targets
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(rows.units), 1 + _SIGN_FLIPS))
    signs[:, 0] = 1.0
    agreement = np.zeros((2, 1 + _SIGN_FLIPS))
    for period, block in rows.blocks.items():
        if np.isnan(residuals[block]).all():
            continue
        flipped = np.nan_to_num(rows.by_unit(residuals, period))[:, None] * signs
        scale = np.nan_to_num(network.scale(period))[:, None]
        by_source = network.at(period).links.dot_transposed(scale * flipped)
        agreement[0] += np.einsum("ij,ij->j", by_source, by_source)
        if network.one_group:
            agreement[1] += np.einsum("ij,ij->j", by_source, flipped)
    real = agreement[:, 0]
    chance = agreement[:, 1:]
    margin = _STANDARD_DEVIATIONS * chance.std(axis=1) + 1e-9 * agreement[0, 0]
    return bool((real > chance.mean(axis=1) + margin).any())
