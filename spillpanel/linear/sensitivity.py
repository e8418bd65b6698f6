"""One coefficient under every covariance and estimator that applies."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.storage import Stored
from spillpanel.errors import check_alpha
from spillpanel.linear.neighbours import formula_networks
from spillpanel.linear.sample import EstimationSample
from spillpanel.parallel.runner import run_tasks
from spillpanel.report.layout import number, simple_layout
from spillpanel.report.plots.sensitivity import plot_sensitivity
from spillpanel.report.table import Table
from spillpanel.results.summary import fixed

# The keywords of a refit. Those of the errors replace all of the fit's, if "cov_type" is there.
Variant = Mapping[str, Any]
AS_FITTED = "as fitted"
_SHORT_NAMES = {
    "Linked residuals": "linked",
    "Common factor": "factor",
    "Older instruments": "older",
    "Hansen's J": "J",
    "Attrition": "attrition",
    "Effective clusters": "few clusters",
}


class Sensitivity(Stored):
    """What ``result.sensitivity(term)`` returns. It prints its table.

    Attributes
    ----------
    term : str
    results : dict
        Each refit without its data, under the options that it changes.
    skipped : dict
        The reason for each refit that does not apply to these data.

    Examples
    --------
    >>> import spillpanel as spp
    >>> result = spp.simulate.peer_design(layers=1).draw(seed=0).fit()
    >>> result.sensitivity(result.params.index[-1]).to_frame().index[:2].tolist()
    ['as fitted', "cov_type='network'"]
    """

    def __init__(self, term: str, results: Mapping[str, Any], skipped: Mapping[str, str]) -> None:
        self.term = term
        self.results = dict(results)
        self.skipped = dict(skipped)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The figures.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            For each refit, the columns of ``tidy()``, its ``flagged`` checks and its ``warnings``.
        """
        check_alpha(alpha)
        rows = [
            {
                **result.tidy(alpha).set_index("term").loc[self.term],
                "flagged": ", ".join(_flags(result, self.term)),
                "warnings": len(result.warnings),
            }
            for result in self.results.values()
        ]
        return pd.DataFrame(rows, pd.Index(self.results, name="fit"))

    def table(
        self,
        *,
        alpha: float = 0.05,
        digits: int = 3,
        caption: str | None = None,
        label: str | None = None,
    ) -> Table:
        """The figures as a table for a paper.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.
        digits : int, default 3
            The number of decimals.
        caption, label : str, optional
            As in `regression_table`.

        Returns
        -------
        Table
        """
        header = [
            "Fit",
            "coef",
            "std err",
            "p",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
            "Flagged",
        ]
        rows = [
            [
                line.Index,
                *(number(value, digits) for value in (line.estimate, line.std_error)),
                fixed(line.pvalue, 3),
                *(number(value, digits) for value in (line.conf_low, line.conf_high)),
                line.flagged or "none",
            ]
            for line in self.to_frame(alpha).itertuples()
        ]
        notes = [
            "Each row changes only the options that it names. Prefer the rows with no flag; the "
            "warnings of .results[row] explain the others."
        ]
        notes += [f"Left out, {fit}: {reason}" for fit, reason in self.skipped.items()]
        layout = simple_layout(header, rows, caption or f"Sensitivity of {self.term}")
        return Table(replace(layout, align="lrrrrrl", label=label, notes=tuple(notes)))

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each refit's interval, with its flagged checks beside it.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes
        """
        return plot_sensitivity(self.to_frame(alpha), self.term, alpha, ax)

    def __repr__(self) -> str:
        return self.table().to_text()

    def _repr_html_(self) -> str:
        return self.table().to_html()


def covariance_variants(sample: EstimationSample) -> list[Variant]:
    """The covariances that the sample's networks, clusters and periods allow."""
    design = sample.design
    networks = formula_networks(sample)
    variants: list[Variant] = [{"cov_type": None}]
    if design.has_periods and not design.unit_effects:
        variants.append({"cov_type": "cluster"})
    cluster = design.formula.cluster
    if cluster is not None and cluster.name in sample.panel._frame:
        variants.append({"cov_type": None, "cluster_by": cluster.name})
    if any(network.one_group for network in networks.values()):
        own = [name for name, network in networks.items() if network.one_group]
        variants.append(
            {"cov_type": "network"} | ({} if len(own) == len(networks) else {"cov_network": own})
        )
    variants += [
        {"cov_type": "source", "cov_network": name}
        for name, n in networks.items()
        if not n.one_group
    ]
    return [*variants, {"cov_type": "driscoll-kraay"}] if design.has_periods else variants


def run_variants(result: Any, term: str, variants: list[Variant], **options: Any) -> Sensitivity:
    """``result._refitted(variant)`` gives a result. One that repeats this one is left out."""
    run = run_tasks(_refit, variants, result, seed=0, noun="fit", **options)
    results = {AS_FITTED: result._without_data()}
    skipped = {}
    for at, (variant, found) in enumerate(zip(variants, run.values, strict=True)):
        shown = ", ".join(f"{key}={value!r}" for key, value in variant.items() if value is not None)
        name = shown or "default errors"
        if at in run.failures:
            skipped[name] = run.failures[at].partition(". ")[0].rstrip(".") + "."
        elif found is not None and term in found.params:
            results[name] = found
    return Sensitivity(term, results, skipped)


def _refit(result: Any, variant: Variant, _: np.random.Generator) -> Any:
    found = result._refitted(variant)
    if np.array_equal(found._params, result._params) and np.array_equal(found._cov, result._cov):
        return None
    return found._without_data()


def _flags(result: Any, term: str) -> list[str]:
    """The kinds of check that are flagged, and what else speaks against the estimate."""
    flagged = [c for c in result._facts.checks if c.flagged and (not c.terms or term in c.terms)]
    names = [check.name.partition(",")[0] for check in flagged]
    kinds = [_SHORT_NAMES.get(name, name.removesuffix(" in differences")) for name in names]
    starts = {
        "The instruments are weak": "weak",
        "The instruments overfit": "overfit",
        "The within estimate": "bias",
        "With cov_type=": "few df",
    }
    kinds += [
        word for start, word in starts.items() if any(w.startswith(start) for w in result.warnings)
    ]
    if not kinds and result.warnings:
        kinds = ["other warning"]
    return list(dict.fromkeys(kinds))
