"""How often a fit shows a spillover that is not there, with and without a warning and its remedy.

Usage: python benchmarks/false_spillovers.py [replications] [part of a row's name]
"""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from false_spillover_designs import TERM, Design, Lenders

import spillpanel as spp
from spillpanel.parallel.runner import run_tasks


class Case(NamedTuple):
    """The ``fits`` of one design, by name, and the ``truth`` of the term that is tested."""

    design: object
    fits: dict
    term: str = TERM
    truth: float = 0.0


def with_remedy(design, term=TERM, truth=0.0, **remedy):
    return Case(design, {"default": {}, "remedy": remedy}, term, truth)


DEEPER = {"instruments": "pooled", "min_depth": 2}
OVER_TIME = {"cov_type": "driscoll-kraay", "instruments": "levels"}
LONG = {"units": 200, "periods": 31}
IN_FIVES = Design(formula=f"y ~ lag(y) + {TERM} + x + cluster_time(five)")
PERSISTENT = Design(units=300, periods=6, own=0.7, spillover=0.2)
ESTIMATORS = {
    **{name: {"instruments": name} for name in ("projection-b", "levels", "backward", "pooled")},
    "pooled, min_depth=2": DEEPER,
    "within": {"method": "within"},
    "corrected": {"method": "corrected"},
}
CASES = {
    **{f"clean, {g}": Case(Design(graph=g), {"default": {}}) for g in ("ring", "grid", "random")},
    "clean, holes": Case(Design("holes"), {"default": {}, "corrected": {"method": "corrected"}}),
    "clean, clusters of 5": Case(IN_FIVES, {"default": {}}),
    **{
        f"{flaw}, {graph}": with_remedy(Design(flaw, graph=graph, **size), **remedy)
        for flaw, size, remedy in [
            ("noise", {}, DEEPER),
            ("moving average", {}, DEEPER),
            ("factor", LONG, OVER_TIME),
            ("spatial", {}, {"cov_type": "network"}),
        ]
        for graph in ("ring", "grid", "random")
    },
    "factor, 8 periods": Case(
        Design("factor"), {"default": {}, "network": {"cov_type": "network"}}
    ),
    "spatial, slope": with_remedy(Design("spatial"), "x", 1.0, cov_type="network"),
    "lender": with_remedy(Lenders(), "firms.netlag(banks.health, net)", cov_type="source"),
    "unsolved: mild noise": with_remedy(Design("noise", noise=0.5), **DEEPER),
    "unsolved: persistent factor": with_remedy(Design("persistent factor", **LONG), **OVER_TIME),
    "endogenous x, as is": Case(Design("endogenous"), {"default": {}}, "x", 1.0),
    "endogenous x, endog()": Case(
        Design("endogenous", formula=f"y ~ lag(y) + {TERM} + endog(x)"), {"default": {}}, "x", 1.0
    ),
    "policy, as is": Case(
        Design("policy"), {"default": {}, "within": {"method": "within"}}, "x", 1.0
    ),
    "policy, exog()": Case(
        Design("policy", formula=f"y ~ lag(y) + {TERM} + exog(x)"), {"default": {}}, "x", 1.0
    ),
    "weights": Case(Design("variances"), {"default": {}}),
    "two-way": with_remedy(
        Design("rows and columns", units=900), "x", 1.0, cluster_by=["row", "column"]
    ),
    "estimators, own lag 0.7": Case(PERSISTENT, ESTIMATORS, truth=0.2),
    "estimators, own lag 0.3": Case(
        replace(PERSISTENT, own=0.3, spillover=0.1), ESTIMATORS, truth=0.1
    ),
    "unsolved: no root": Case(
        replace(PERSISTENT, own=0.8, spillover=0.15, slope=0.3),
        {"corrected": {"method": "corrected"}},
        truth=0.15,
    ),
}


def replicate(case, _, rng):
    model = case.design.model(rng)
    rows = []
    for name, options in case.fits.items():
        try:
            result = model.fit(**options)
        except spp.SpillpanelError:
            rows.append({"fit": name, "refused": 1.0})
            continue
        wrong = result.t_test(f"{case.term} = {case.truth}").pvalue < 0.05
        rows.append(
            {
                "fit": name,
                "rejects truth": float(wrong),
                "unwarned": float(wrong and not result.warnings),
                "warned": float(bool(result.warnings)),
                "rejects zero": float(result.pvalues[case.term] < 0.05),
                "refused": 0.0,
                "miss": result.params[case.term] - case.truth,
                "std err": result.bse[case.term],
            }
        )
    return rows


def rates(case, replications, seed=0, n_jobs=None):
    """For each fit, the shares of panels, the median error's size and the estimates' spread."""
    run = run_tasks(replicate, range(replications), case, seed=seed, noun="panel", n_jobs=n_jobs)
    assert not run.failures, run.failures
    by_fit = pd.DataFrame([row for rows in run.values for row in rows]).groupby("fit", sort=False)
    return by_fit.mean().assign(
        **{"miss": by_fit["miss"].agg(lambda miss: np.abs(miss).median())},
        **{"std err": by_fit["std err"].median(), "spread": by_fit["miss"].std()},
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    for title, chosen in CASES.items():
        if "".join(sys.argv[2:]) in title:
            print(f"\n{title}\n{rates(chosen, count, n_jobs=-1).round(3).to_string()}", flush=True)
