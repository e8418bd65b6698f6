"""Monte Carlo studies of any design and any fit."""

import os
from collections.abc import Mapping
from typing import Any

from spillpanel.errors import SpillpanelError, check_alpha, check_number, warn
from spillpanel.formula.restrictions import find_name
from spillpanel.simulate.design import Design
from spillpanel.simulate.outcome import MonteCarloResults
from spillpanel.simulate.replications import Experiment, Statistics, named_fits


def monte_carlo(
    design: Any,
    fit: Any = None,
    replications: int = 1000,
    *,
    truth: Mapping[str, float] | None = None,
    null: float | Mapping[str, float] = 0.0,
    null_design: Any = None,
    statistics: Statistics | None = None,
    alpha: float = 0.05,
    seed: Any = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> MonteCarloResults:
    """Fit many simulated data sets, and measure how well the truth is recovered.

    Parameters
    ----------
    design : Design or function
        A function takes a numpy Generator, and returns whatever ``fit`` takes.
    fit : function or dict, optional
        A function from a sample to a result with ``params``, ``bse`` and ``conf_int``, or options
        for the sample's own model. A dict of either, by name, compares fits on the same data.
    replications : int, default 1000
        The number of data sets from each design.
    truth : dict, optional
        The coefficients to follow, with their true values. By default, all of the design's.
    null : float or dict
        The false value that a test should reject, for power.
    null_design : Design or function, optional
        A design in which ``null`` is true, to measure size and adjust power with. By default both
        come from tests of the true value in ``design``.
    statistics : dict, optional
        Functions from a result to a number, whose means are reported too.
    alpha : float
        The level of tests and intervals.
    seed : int, optional
        The result for a seed does not depend on the number of workers.
    n_jobs : int, optional
        The number of processes, or -1 for all cores. None follows ``joblib.parallel_config``.
    checkpoint : path, optional
        A file that keeps finished fits, and from which the same call resumes.
    progress : bool, optional
        Whether to show a progress bar. By default, one appears after two seconds.

    Returns
    -------
    MonteCarloResults
        Each fit's bias, coverage, size and power, and every estimate.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> network = simulate.random_network("erdos-renyi", 300, degree=3, seed=0)
    >>> design = simulate.network_design(network, periods=5, spillover=0.2, own_lag=0.0)
    >>> study = simulate.monte_carlo(design, {"instruments": "levels"}, 20, seed=0)
    >>> float(study.to_frame().loc["netlag(y, network)", "power"])
    1.0
    """
    check_alpha(alpha)
    designs = [design] if null_design is None else [design, null_design]
    fits = named_fits(fit)
    for each in designs:
        if not isinstance(each, Design) and not (callable(each) and fit is not None):
            raise SpillpanelError(
                "A design must come from a *_design function, or be a function of a numpy "
                "Generator. With a function, also pass fit=."
            )
    values = _truth(design, truth)
    nulls = _nulls(null, list(values))
    if isinstance(null_design, Design):
        # A coefficient that is not at its null value there has no null distribution to offer.
        there = null_design._truth
        at_null = [there.get(term) == value for term, value in zip(values, nulls, strict=True)]
    else:
        at_null = [null_design is not None] * len(values)
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise SpillpanelError("Give statistics= as a dict of functions from a result to a number.")
    experiment = Experiment(designs, fits, list(values), statistics, alpha)
    runs = experiment.run(
        replications, seed=seed, n_jobs=n_jobs, checkpoint=checkpoint, progress=progress
    )
    about = design.description if isinstance(design, Design) else "Simulated data"
    study = MonteCarloResults(experiment, runs, list(values.values()), nulls, at_null, about)
    warn(*study.warnings)
    return study


def _truth(design: Any, truth: Any) -> dict[str, float]:
    if truth is None and isinstance(design, Design):
        return dict(design._truth)
    if not hasattr(truth, "items") or not len(truth):
        raise SpillpanelError("Pass truth= as a dict from the fit's coefficients to true values.")
    return {str(name): check_number(f"The truth of {name}", value) for name, value in truth.items()}


def _nulls(null: Any, terms: list[str]) -> list[float]:
    if not hasattr(null, "items"):
        return [check_number("null", null)] * len(terms)
    nulls = [0.0] * len(terms)
    for name, value in null.items():
        nulls[find_name(name, terms)] = check_number(f"The null of {name}", value)
    return nulls
