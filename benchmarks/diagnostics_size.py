"""How often each diagnostic rejects at 5%, or warns, on simulated panels.

Usage: python benchmarks/diagnostics_size.py [replications] [part of a row's name]
"""

import sys

import numpy as np
from flawed_panel import INSTRUMENTED, flawed_model

from spillpanel.parallel.runner import run_tasks

GMM = {"instruments": "gmm"}
LEVELS = {"instruments": "levels"}
WEAK = {"formula": INSTRUMENTED, "endogeneity": 2.0, "relevance": 0.03}
STRONG = {**WEAK, "relevance": 1.0}
PERSISTENT = {"units": 50, "periods": 10, "persistence": 0.9}
FEW = {"units": 20, "clusters": 2}
SPILLOVER = "netlag(y, net) = 0.2"


def rejects(method, *arguments, **options):
    return lambda result: getattr(result, method)(*arguments, **options).pvalue < 0.05


def warns(words):
    return lambda result: any(words in warning for warning in result.warnings)


HANSEN, SERIAL = rejects("j_test"), rejects("serial_correlation_test", 2)
ATTRITION, LINKED = rejects("attrition_test"), rejects("dependence_test", draws=200)
# A row's name, then its cases: the panel, the options of fit, and what is counted.
ROWS = {
    "Hansen": [
        ({}, GMM, HANSEN),
        ({"units": 100}, GMM, HANSEN),
        ({"units": 100}, {**GMM, "collapse": True}, HANSEN),
        ({"clusters": 100}, GMM, HANSEN),
        ({"clusters": 25}, GMM, HANSEN),
        ({"serial": 0.3}, GMM, HANSEN),
    ],
    "AR(2)": [
        ({}, {}, SERIAL),
        ({}, GMM, SERIAL),
        ({"units": 50}, {}, SERIAL),
        ({"clusters": 100}, {}, SERIAL),
        ({"serial": 0.3}, {}, SERIAL),
    ],
    "Attrition": [
        ({"exits": "effect"}, {}, ATTRITION),
        ({"exits": "effect", "units": 100}, {}, ATTRITION),
        ({"exits": "effect", "clusters": 50}, {}, ATTRITION),
        ({"exits": "outcome"}, {}, ATTRITION),
    ],
    "Linked residuals": [
        ({}, {}, LINKED),
        ({"units": 50}, {}, LINKED),
        ({"units": 50, "clusters": 10}, {}, LINKED),
        ({"exits": "effect"}, {}, LINKED),
        ({"linked": 0.1}, {}, LINKED),
    ],
    "Weak instruments": [
        (WEAK, {}, warns("are weak")),
        (WEAK, LEVELS, warns("are weak")),
        (STRONG, {}, warns("are weak")),
        (WEAK, {}, rejects("t_test", "x = 1")),
        (WEAK, {}, rejects("anderson_rubin_test", "x = 1")),
        (WEAK, LEVELS, rejects("anderson_rubin_test", "x = 1")),
        (STRONG, {}, rejects("anderson_rubin_test", "x = 1")),
        ({**STRONG, "units": 50}, {}, rejects("anderson_rubin_test", "x = 1")),
        (STRONG, {}, rejects("anderson_rubin_test", "x = 0.9")),
    ],
    "Overfit": [
        (PERSISTENT, {}, rejects("t_test", "lag(y) = 0.9")),
        (PERSISTENT, {"leave_one_out": True}, rejects("t_test", "lag(y) = 0.9")),
        (PERSISTENT, {}, warns("overfit")),
        ({}, {}, rejects("t_test", "lag(y) = 0.5")),
        ({}, {}, warns("overfit")),
    ],
    "Coarser clusters": [
        ({"linked": 0.5}, {}, rejects("t_test", "x = 1")),
        ({"linked": 0.5}, {"cluster_by": "area"}, rejects("t_test", "x = 1")),
        (
            {"linked": 0.5},
            {"cluster_by": "area", "cov_type": "cluster"},
            rejects("t_test", "x = 1"),
        ),
    ],
    "Score bootstrap": [
        (FEW, {"cov_type": "cluster"}, rejects("t_test", SPILLOVER)),
        (FEW, {}, rejects("score_bootstrap", SPILLOVER, draws=399)),
        (FEW, {}, rejects("score_bootstrap", "lag(y) = 0.5", draws=399)),
        (
            {"units": 100, "linked": 0.5},
            {**LEVELS, "cluster_by": "area"},
            rejects("score_bootstrap", "x = 1", draws=399),
        ),
        (FEW, {}, rejects("score_bootstrap", "x = 0.7", draws=399)),
    ],
}


def replicate(place, _, rng):
    panel, options, count = ROWS[place[0]][place[1]]
    return count(flawed_model(rng, **panel).fit(**options))


if __name__ == "__main__":
    replications = int(sys.argv[1]) if sys.argv[1:] else 1000
    for name, cases in ROWS.items():
        if "".join(sys.argv[2:]) in name:
            for at, (panel, options, _) in enumerate(cases):
                run = run_tasks(
                    replicate, range(replications), (name, at), seed=at, n_jobs=-1, progress=False
                )
                share = np.mean([value for value in run.values if value is not None])
                shown = {key: value for key, value in (panel | options).items() if key != "formula"}
                print(f"{name} {at}: {share:6.1%}, {len(run.failures)} failed, {shown}", flush=True)
