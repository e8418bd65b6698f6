"""Elastic net and ridge for many outcomes on the same regressors, tuned by cross-validation.

Each equation minimises, with an intercept that is not penalised and nothing rescaled,

    mean(residual ** 2) / 2 + penalty * (mix * sum(|b|) + (1 - mix) * sum(b ** 2) / 2).

Grids, folds, centring and ties are those of scikit-learn's ``ElasticNetCV``.
"""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from joblib import cpu_count

from spillpanel.errors import SpillpanelError, check_count, check_number, counted, import_extra
from spillpanel.models.connectedness.kernels.error_floor import error_floor

_GRID_SPAN = 1e-3  # the smallest penalty over the largest
_APPROACH = 0.8  # the least ratio between the penalties that lead down to a single fit
_LONG_SAMPLE = 5  # rows a regressor, from which a bound on the error repays its cost


@dataclass(frozen=True)
class PenalisedFit:
    """One row or entry for each outcome."""

    coefficients: np.ndarray
    intercepts: np.ndarray
    penalty: np.ndarray
    mix: np.ndarray
    cv_error: np.ndarray  # mean of the folds' mean squared errors; NaN without cross-validation
    converged: np.ndarray
    at_grid_end: np.ndarray  # the chosen penalty is the smallest on its grid


def fit_elastic_net(
    regressors: np.ndarray,
    outcomes: np.ndarray,
    *,
    mixes: Sequence[float],
    penalty: float | None = None,
    folds: int = 10,
    n_penalties: int = 100,
    early_stop: bool = True,
    threads: int | None = None,
    on_equation: Callable[[], Any] = lambda: None,
) -> PenalisedFit:
    """Fit each outcome, with its own mix and penalty unless ``penalty`` is given.

    Arrays hold one variable in each row. A grid runs from the penalty that leaves no regressor
    down to a thousandth of it. ``early_stop`` leaves a grid ten steps after its lowest error, once
    the error is 5% above that, or once no smaller penalty can win. The result is the same on any
    number of threads.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(3, 50))
    >>> fit_elastic_net(x, 2 * x[:1], mixes=[1.0], penalty=0.5).coefficients.round(1)
    array([[1.4, 0. , 0. ]])
    """
    data, k = _stacked(regressors, outcomes)
    penalty, held_out = _checked_tuning(penalty, folds, n_penalties, data.shape[1])
    shares = _checked_mixes(mixes, penalty)
    workers = _Workers(cpu_count() if threads is None else check_count("threads", threads))
    solver = _Solver(data, k, held_out, workers)
    grid = np.geomspace(1, _GRID_SPAN, n_penalties)

    def solve(row: int) -> _Equation:
        if penalty is None:
            equation = solver.tune(row, shares, grid, early_stop)
        else:
            equation = solver.fit(row, penalty, shares[0])
        on_equation()
        return equation

    found = workers.map(solve, k, len(data))
    coefficients, *details = map(np.array, zip(*found, strict=True))
    return PenalisedFit(coefficients, _intercepts(data, coefficients), *details)


def fit_ridge(
    regressors: np.ndarray,
    outcomes: np.ndarray,
    *,
    penalty: float | None = None,
    folds: int = 10,
    n_penalties: int = 100,
) -> PenalisedFit:
    """The elastic net with a mix of zero, which has a closed form.

    No ridge penalty leaves out every regressor, so the grid is another. It starts at 1,000 times
    the variance of the regressors' first principal component, where next to nothing is left, and
    ends at 1/10,000 of the smallest variance of a regressor.

    Examples
    --------
    >>> x = np.array([[-1.0, 1.0, -1.0, 1.0]])
    >>> fit_ridge(x, 3 * x, penalty=0.5).coefficients.round(6)
    array([[2.]])
    """
    data, k = _stacked(regressors, outcomes)
    penalty, held_out = _checked_tuning(penalty, folds, n_penalties, data.shape[1])
    count = len(data) - k
    whole = _centred(data, slice(0, 0))[0]
    axes, variances, covariances = _principal_axes(whole, k)
    if penalty is None:
        grid = _ridge_grid(whole[:k], variances, n_penalties)
        errors = np.mean([_ridge_errors(data, k, fold, grid) for fold in held_out], axis=0)
        steps = errors.argmin(axis=0)
        penalties = grid[steps]
        error = errors.min(axis=0)
        at_end = steps == n_penalties - 1
    else:
        penalties = np.full(count, penalty)
        error = np.full(count, np.nan)
        at_end = np.zeros(count, bool)
    coefficients = (covariances.T / (variances + penalties[:, None])) @ axes.T
    coefficients[:, ~whole[:k].any(axis=1)] = 0
    intercepts = _intercepts(data, coefficients)
    return PenalisedFit(
        coefficients, intercepts, penalties, np.zeros(count), error, np.ones(count, bool), at_end
    )


def _stacked(regressors: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, int]:
    """The regressors above the outcomes, and the number of regressors."""
    left = np.asarray(regressors, float)
    right = np.asarray(outcomes, float)
    matrices = left.ndim == right.ndim == 2 and left.size and right.size
    if not matrices or left.shape[1] != right.shape[1]:
        raise SpillpanelError(
            f"The regressors have shape {left.shape} and the outcomes {right.shape}. "
            "Pass one variable in each row, all with the same observations."
        )
    data = np.ascontiguousarray(np.concatenate([left, right]))
    if unusable := int((~(np.abs(data) < 1e150)).sum()):
        raise SpillpanelError(
            f"Found {counted(unusable, 'value')} missing, infinite or too large to square. "
            "Drop or replace them."
        )
    return data, len(left)


def _checked_tuning(
    penalty: float | None, folds: int, n_penalties: int, rows: int
) -> tuple[float | None, list[slice]]:
    """The penalty, or else the folds: consecutive rows, the first folds one row longer."""
    if penalty is not None:
        return check_number("penalty", penalty, 0), []
    check_count("n_penalties", n_penalties)
    if check_count("folds", folds, 2) > rows:
        raise SpillpanelError(
            f"{counted(rows, 'observation')} cannot fill {folds} folds. "
            "Use fewer folds, or give a penalty."
        )
    return None, [slice(fold[0], fold[-1] + 1) for fold in np.array_split(np.arange(rows), folds)]


def _checked_mixes(mixes: Sequence[float], penalty: float | None) -> np.ndarray:
    shares = np.array([check_number("A mix", mix, 0, 1) for mix in mixes])
    if not len(shares):
        raise SpillpanelError("There is no mix to try. Give at least one; 1 is the lasso.")
    if penalty is not None and len(shares) > 1:
        raise SpillpanelError(
            f"A given penalty goes with one mix, not {len(shares)}. "
            "Give one mix, or leave the penalty to cross-validation."
        )
    if penalty is None and not shares.all():
        raise SpillpanelError("A mix of 0 has no grid of penalties. Use ridge, or mixes above 0.")
    return shares


def _centred(data: np.ndarray, fold: slice) -> tuple[np.ndarray, np.ndarray]:
    """The training and the held-out observations, less the training means."""
    training = np.delete(data, fold, axis=1)
    origin = training[:, :1].copy()  # taken out first, it leaves a constant at exactly zero
    training -= origin
    means = training.mean(axis=1, keepdims=True)
    return training - means, data[:, fold] - origin - means


def _intercepts(data: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    of_regressors, of_outcomes = np.split(data.mean(axis=1), [coefficients.shape[1]])
    return of_outcomes - (coefficients * of_regressors).sum(axis=1)


def _principal_axes(centred: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The regressors' axes, the variance along each, and its covariances with the outcomes."""
    rows = centred.shape[1]
    axes, lengths, scores = np.linalg.svd(centred[:k], full_matrices=False)
    kept = lengths > lengths[0] * max(k, rows) * np.finfo(float).eps
    covariances = lengths[kept, None] * (scores[kept] @ centred[k:].T) / rows
    return axes[:, kept], lengths[kept] ** 2 / rows, covariances


def _ridge_grid(regressors: np.ndarray, variances: np.ndarray, length: int) -> np.ndarray:
    if not len(variances):
        return np.zeros(length)
    own = (regressors**2).mean(axis=1)
    return np.geomspace(1e3 * variances[0], 1e-4 * own[own > 0].min(), length)


def _ridge_errors(data: np.ndarray, k: int, fold: slice, grid: np.ndarray) -> np.ndarray:
    """Mean squared held-out errors, by penalty and outcome."""
    training, held = _centred(data, fold)
    axes, variances, covariances = _principal_axes(training, k)
    scores = held[:k].T @ axes
    misses = (held[k:].T - scores / (variances + penalty) @ covariances for penalty in grid)
    return np.array([(miss**2).mean(axis=0) for miss in misses])


class _Workers:
    """Threads that live for one call, so that nothing is left to break in a forked process.

    Even one thread is not the caller's, which stays free to hear Ctrl-C and tell the kernels.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.cancelled = np.zeros(1, bool)

    def map(self, task: Callable[[int], Any], start: int, stop: int) -> list[Any]:
        results: dict[int, Any] = {}
        waiting = iter(range(start, stop))
        lock = threading.Lock()

        def take() -> int | None:
            with lock:
                return None if self.cancelled[0] else next(waiting, None)

        def work() -> None:
            for item in iter(take, None):
                results[item] = task(item)

        with ThreadPoolExecutor(self.threads) as pool:
            try:
                running = [pool.submit(work) for _ in range(min(self.threads, stop - start))]
                while wait(running, timeout=0.2).not_done:  # Windows cannot interrupt a wait
                    pass
            except BaseException:
                self.cancelled[0] = True
                raise
        for future in running:
            future.result()
        return [results[item] for item in range(start, stop)]


class _Equation(NamedTuple):
    coefficients: np.ndarray
    penalty: float
    mix: float
    cv_error: float
    converged: bool
    at_grid_end: bool


def _kernels() -> ModuleType:
    import_extra("numba", "fast")
    from spillpanel.models.connectedness.kernels import elastic_net_path

    return elastic_net_path


class _Solver:
    """The tables that all equations share: first the whole sample's, then each fold's."""

    def __init__(self, data: np.ndarray, k: int, held_out: list[slice], workers: _Workers) -> None:
        self._kernels = _kernels()
        self._k = k
        self._cancelled = workers.cancelled
        self._thread = threading.local()
        samples = [slice(0, 0), *held_out]
        lengths = np.array([fold.stop - fold.start for fold in samples])
        width = self._kernels.padded(k) + self._kernels.padded(int(lengths.max()))
        self._tables = self._kernels.aligned_zeros(len(samples), len(data), width)
        self._weights = 1 / np.maximum(lengths * len(held_out), 1)
        self._deviations = np.array(
            workers.map(lambda i: self._tabulate(i, *_centred(data, samples[i])), 0, len(samples))
        )
        self._floor = None
        if held_out and data.shape[1] >= _LONG_SAMPLE * k:
            held = self._tables[1:, :, self._kernels.padded(k) :]
            self._floor = error_floor(self._tables[1:, :, :k], held, self._weights[1:])

    def tune(self, row: int, mixes: np.ndarray, grid: np.ndarray, early_stop: bool) -> _Equation:
        """Cross-validate one outcome, and refit it. Ties go to the first mix and penalty."""
        lassos = self._entry_point(row) * grid
        ridges = np.outer((1 - mixes) / mixes, lassos)
        errors, converged = self._follow(slice(1, None), row, lassos, ridges, early_stop)
        mix, step = divmod(int(errors.argmin()), len(grid))
        refit = self.fit(row, lassos[step] / mixes[mix], mixes[mix])
        return refit._replace(
            cv_error=errors[mix, step],
            converged=converged and refit.converged,
            at_grid_end=step == len(grid) - 1,
        )

    def fit(self, row: int, penalty: float, mix: float) -> _Equation:
        """Fit one outcome on the whole sample, by a short path from the empty model."""
        top = self._entry_point(row)
        lasso = penalty * mix
        span = max(lasso / top, 1e-8) if top > lasso else 1.0
        steps = math.ceil(math.log(span) / math.log(_APPROACH)) + 1
        lassos = top * span ** (np.arange(1, steps + 1) / steps)
        lassos[-1] = lasso
        ridges = np.full((1, steps), penalty * (1 - mix))
        _, converged = self._follow(slice(0, 1), row, lassos, ridges, False)
        coefficients = self._thread.workspace[0].values[0, : self._k].copy()
        return _Equation(coefficients, penalty, mix, np.nan, converged, False)

    def _tabulate(self, sample: int, training: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Fill a sample's table, and return its standard deviations."""
        table = self._tables[sample]
        width = self._kernels.padded(self._k)
        # Not BLAS, whose rounding changes with its number of threads.
        columns = self._kernels.padded(len(table)) + 8
        by_row = self._kernels.aligned_zeros(training.shape[1], columns)
        by_row[:, : len(table)] = training.T
        self._kernels.add_covariances(table, by_row, width)
        table[:, self._k : width] = 0
        table[:, width : width + held.shape[1]] = held
        return np.sqrt((training**2).mean(axis=1))

    def _entry_point(self, row: int) -> float:
        """The lasso weight below which the first regressor enters."""
        return float(np.abs(self._tables[0, row, : self._k]).max())

    def _follow(
        self, samples: slice, row: int, lassos: np.ndarray, ridges: np.ndarray, early_stop: bool
    ) -> tuple[np.ndarray, bool]:
        if not hasattr(self._thread, "workspace"):
            self._thread.workspace = self._kernels.workspace(len(self._tables), self._k)
        errors = np.full(ridges.shape, np.inf)
        floors = np.zeros(ridges.shape)
        if early_stop and self._floor is not None:
            floors = self._floor.at(row - self._k, lassos, ridges)
        converged = self._kernels.follow_paths(
            self._tables[samples],
            self._deviations[samples],
            self._weights[samples],
            row,
            lassos,
            ridges,
            floors,
            bool(early_stop),
            *self._thread.workspace,
            errors,
            self._cancelled,
        )
        return errors, converged
