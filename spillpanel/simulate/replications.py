"""Draw data, fit, and record what came out, many times."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data.limits import MOST_DRAWS, MOST_REFITS, check_at_most
from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.restrictions import squeezed
from spillpanel.parallel.runner import run_tasks, summarise_messages
from spillpanel.parallel.worker import describe_problem, heard_warnings
from spillpanel.simulate.design import Design

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
Statistics = Mapping[str, Callable[[Any], Any]]


class _Record(NamedTuple):
    """One fit of one data set. It is stored in checkpoints as a plain tuple."""

    values: np.ndarray | None
    statistics: list[float]
    failure: str | None
    warnings: list[str]


@dataclass(frozen=True)
class Replications:
    """One design's runs.

    ``values`` is replications by fits by terms by `COLUMNS`, and ``statistics`` replications by
    fits by statistics; both are NaN where there is none. ``problems`` lists failures and warnings.
    """

    values: np.ndarray
    statistics: np.ndarray
    problems: pd.DataFrame
    seed: int

    def doubts(self) -> list[str]:
        found = []
        for (kind, fit), rows in self.problems.groupby(["kind", "fit"], sort=True):
            count = rows["replication"].nunique()
            verb = "failed, and are left out of the figures" if kind == "failure" else "warned"
            causes = summarise_messages(rows["message"].value_counts(), "replication")
            whose = f" of {fit!r}" if self.values.shape[1] > 1 else ""
            found.append(f"{count:,} of {len(self.values):,} replications{whose} {verb}. {causes}")
        return found


@dataclass(frozen=True)
class Experiment:
    """``designs`` are Designs or functions of a generator, and ``fits`` functions or options."""

    designs: Sequence[Any]
    fits: Mapping[str, Any]
    terms: Sequence[str]
    statistics: Statistics
    alpha: float

    def run(self, replications: int, **options: Any) -> list[Replications]:
        """The options are those of `run_tasks`."""
        count = check_at_most("replications", replications, 2, MOST_REFITS)
        check_at_most("The number of replications in all", count * len(self.designs), 1, MOST_DRAWS)
        tasks = [at for at in range(len(self.designs)) for _ in range(count)]
        run = run_tasks(_replicate, tasks, self, noun="replication", **options)
        records = [
            [_Record(*record) for record in found]
            if found
            else [_Record(None, [], run.failures[at], [])] * len(self.fits)
            for at, found in enumerate(run.values)
        ]
        starts = range(0, len(tasks), count)
        return [self._collect(records[start : start + count], run.seed) for start in starts]

    def _collect(self, records: list[list[_Record]], seed: int) -> Replications:
        shape = len(records), len(self.fits)
        values = np.full((*shape, len(self.terms), len(COLUMNS)), np.nan)
        statistics = np.full((*shape, len(self.statistics)), np.nan)
        problems = []
        for at, by_fit in enumerate(records):
            for place, (fit, record) in enumerate(zip(self.fits, by_fit, strict=True)):
                if record.failure is None:
                    values[at, place] = record.values
                    statistics[at, place] = record.statistics
                    problems += [(at, fit, "warning", message) for message in record.warnings]
                else:
                    problems.append((at, fit, "failure", record.failure))
        frame = pd.DataFrame(problems, columns=["replication", "fit", "kind", "message"])
        found = Replications(values, statistics, frame, seed)
        if np.isnan(values).all():
            raise SpillpanelError(f"Nothing could be fitted. {found.doubts()[0]}")
        return found

    def record(self, fit: Any, sample: Any) -> _Record:
        start = len(heard_warnings())
        try:
            result = fit(sample) if callable(fit) else sample.fit(**fit)
            statistics = [float(function(result)) for function in self.statistics.values()]
            values = self._estimates(result)
        except Exception as error:
            return _Record(None, [], describe_problem(error), [])
        return _Record(values, statistics, None, list(dict.fromkeys(heard_warnings()[start:])))

    def _estimates(self, result: Any) -> np.ndarray:
        params = result.params
        known = {squeezed(name): at for at, name in enumerate(params.index)}
        places = np.array([known.get(squeezed(term), -1) for term in self.terms])
        if (places < 0).all():
            raise SpillpanelError(
                f"The fit estimates {listed(params.index)}, and the truth names "
                f"{listed(self.terms)}. Give truth= under the fit's names."
            )
        errors = result.bse if hasattr(result, "bse") else result.std_errors
        # statsmodels takes the size of the test, and linearmodels the level of the interval.
        level = self.alpha if hasattr(result, "bse") else 1 - self.alpha
        values = np.column_stack([params, errors, result.conf_int(level)]).astype(float)[places]
        if not np.isfinite(values[places >= 0]).all():
            raise SpillpanelError("An estimate or its standard error is not finite.")
        values[places < 0] = np.nan
        return values


def named_fits(fit: Any) -> dict[str, Any]:
    """None, a function or options stand for one fit; a dict of functions or options for several."""
    if fit is None or callable(fit):
        return {"fit": fit or {}}
    if not isinstance(fit, Mapping):
        raise SpillpanelError(
            "fit= must be a function from a sample to a result, a dict of options for fit(), or a "
            f"dict of those by name; not a {type(fit).__name__}."
        )
    if fit and all(callable(value) or isinstance(value, Mapping) for value in fit.values()):
        return {str(name): value for name, value in fit.items()}
    return {"fit": dict(fit)}


def _replicate(experiment: Experiment, at: int, rng: np.random.Generator) -> list[tuple[Any, ...]]:
    design = experiment.designs[at]
    sample = design.draw(rng) if isinstance(design, Design) else design(rng)
    return [tuple(experiment.record(fit, sample)) for fit in experiment.fits.values()]
