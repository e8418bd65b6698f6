"""Taking common factors out of the series, before the VAR."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, listed, seeded, shown
from spillpanel.estimation.groups import group_sums, ranges
from spillpanel.models.connectedness.common_factors import CommonFactors
from spillpanel.models.connectedness.factor_options import FactorOptions, read_factor_options
from spillpanel.models.connectedness.kernels import dynamic_factors, hierarchical, several_factors
from spillpanel.models.connectedness.kernels.hallin_liska import Selection, select_count
from spillpanel.models.connectedness.kernels.hierarchical import Posterior, split_rhat
from spillpanel.progress import progress_bar

__all__ = ["CommonFactors", "FactorOptions", "read_factor_options", "remove_factors"]

_HIGH_RHAT = 1.1
_SERIES_PER_FACTOR = 10
_FEW_SERIES_TO_COUNT = 20
_STANDARD_DEVIATIONS = 3


def remove_factors(
    data: pd.DataFrame,
    options: FactorOptions,
    groups: pd.Series | None,
    seed: Any,
    progress: bool | None,
) -> CommonFactors:
    """Split finite ``data``, periods by series. Doubts are returned, not raised."""
    options.check(groups, data.shape)  # a window is shorter than the sample first checked
    values = data.to_numpy(dtype=float)
    if len(constant := data.columns[np.ptp(values, axis=0) == 0]):
        raise SpillpanelError(
            f"Factors cannot be taken out of {len(constant):,} constant series: "
            f"{listed(constant)}. Drop them, or use a longer sample."
        )
    data = pd.DataFrame(values, data.index, data.columns, copy=True)
    groups = None if groups is None else groups.copy()
    if options.method == "hierarchical":
        return _remove_hierarchical(data, options, groups, seeded(seed), progress)
    return _remove_dynamic(data, options, groups, seed)


def _remove_dynamic(
    data: pd.DataFrame, options: FactorOptions, groups: pd.Series | None, seed: Any
) -> CommonFactors:
    series, scale = dynamic_factors.standardize(data.to_numpy())
    bandwidth = options.bandwidth_for(len(data))
    count = options.count
    selection = None
    doubts = []
    settings = [("Bandwidth", f"{bandwidth:,}")]
    if options.method == "auto":
        most = options.max_factors_for(data.shape)
        ordered = seeded(seed).permutation(series, axis=1) if options.shuffle else series
        selection = select_count(ordered, bandwidth, most, options.subpanels, options.min_width)
        count = selection.count
        doubts = _selection_doubts(selection, options.min_width, data.shape[1])
        settings.append(("Search", f"0 to {most} factors, in {len(selection.counts)} subpanels"))
    common = dynamic_factors.common_component(series, count, bandwidth)
    left = (series - common) * scale if count else data.to_numpy()
    names = [f"Factor {number + 1}" for number in range(count)]
    return CommonFactors(
        method=options.method,
        n_factors=count,
        description=f"dynamic, {count} (Hallin-Liska)" if selection else f"dynamic, {count}",
        warnings=(*doubts, *_overfit_doubts(count, bandwidth, *data.shape)),
        _data=data,
        _remainder=pd.DataFrame(left, data.index, data.columns),
        _groups=groups,
        _factors=pd.DataFrame(dynamic_factors.leading_components(common, count), data.index, names),
        _settings=tuple(settings),
        _selection=selection,
    )


def _selection_doubts(selection: Selection, min_width: float, width: int) -> list[str]:
    doubts = []
    taken = counted(selection.count, "factor")
    if selection.capped:
        doubts.append(
            f"The Hallin-Liska criterion finds at least as many factors as max_factors allows, so "
            f"the count stops at {taken}. Raise max_factors in factor_options=."
        )
    elif not selection.stable:
        basis = "the whole panel's most frequent count"
        if selection.chosen:
            basis = f"that of the widest, {selection.chosen.width:g}"
        doubts.append(
            f"The Hallin-Liska criterion did not settle: no stability interval below max_factors "
            f"is {min_width:g} wide. The choice of {taken} is only {basis}. Look at "
            "common_factors.plot_stability(), and give factors= a number."
        )
    if width < _FEW_SERIES_TO_COUNT:
        doubts.append(
            f"The Hallin-Liska criterion is made for many series, and with {width} its count is a "
            "rough guide, and often too low. Use more series, or give factors= a number."
        )
    return doubts


def _overfit_doubts(count: int, bandwidth: int, periods: int, width: int) -> list[str]:
    doubts = []
    if count * _SERIES_PER_FACTOR > width:
        doubts.append(
            f"Taking {counted(count, 'factor')} out of only {width:,} series ties the remainders "
            f"together: unrelated series would show a total of about {count / width:.0%} for that "
            "reason alone, which the noise floor includes. Use more series or fewer factors."
        )
    if 2 * count * (bandwidth + 1) > periods:
        doubts.append(
            f"{periods:,} periods are few for {counted(count, 'factor')} with a bandwidth of "
            f"{bandwidth:,}: much of what is taken out is noise. Use fewer factors, a smaller "
            "bandwidth or a longer sample."
        )
    return doubts


class _Layout(NamedTuple):
    """The series and then the block factors, in the user's order.

    ``position`` finds each among the sampler's rows, ``block`` is its block's code, and ``free``
    marks its loadings. ``leading`` is the row with each factor's positive loading, at ``column``.
    """

    labels: pd.Index
    global_names: list[str]
    position: np.ndarray
    block: np.ndarray
    free: np.ndarray
    leading: np.ndarray
    column: np.ndarray


def _remove_hierarchical(
    data: pd.DataFrame,
    options: FactorOptions,
    groups: pd.Series,
    rng: np.random.Generator,
    progress: bool | None,
) -> CommonFactors:
    series, scale = dynamic_factors.standardize(data.to_numpy())
    codes, blocks = pd.factorize(groups)
    counts = options.factor_counts(blocks)
    posterior = _sample(series, codes, counts, options, rng, progress)
    width = data.shape[1]
    layout = _lay_out(data.columns, codes, blocks, counts)
    draws = np.zeros((*posterior.ar.shape[:2], *layout.free.shape))
    draws[..., layout.free[np.argsort(layout.position)]] = posterior.loadings
    draws = draws[:, :, layout.position]
    parameters = _parameters(posterior, draws, layout)
    loadings = draws.mean(axis=(0, 1))

    paths = (posterior.paths - posterior.paths.mean(axis=1, keepdims=True)).T
    of_blocks, overall = np.split(paths, [counts[:-1].sum()], axis=1)
    left = series - overall @ np.linalg.lstsq(overall, series, rcond=None)[0]
    # The penalty of the VAR depends on units, so a block factor takes those of its series.
    squares = group_sums((loadings[:width].T * scale) ** 2, codes, len(blocks)) / np.bincount(codes)
    owners = layout.block[width:]
    units = np.sqrt(squares[layout.column[: len(owners)], owners])
    names = [*layout.global_names, *layout.labels[width:]]
    doubts = _convergence_doubts(parameters, options.sweeps)
    clear = np.abs(loadings) > _STANDARD_DEVIATIONS * draws.std(axis=(0, 1), ddof=1)
    doubts += _global_doubts(clear[width:, : counts[-1]], owners, layout.global_names)
    several = None
    if counts.max() > 1:
        doubts += _leading_doubts(clear, layout, width)
        columns = pd.RangeIndex(1, counts.max() + 1, name="factor")
        several = pd.DataFrame(loadings, layout.labels, columns)
    return CommonFactors(
        method=options.method,
        n_factors=len(names),
        description=f"hierarchical, {counts[-1]} global and {len(owners)} block factors",
        warnings=tuple(doubts),
        _data=data,
        _remainder=pd.DataFrame(
            np.hstack([left * scale, of_blocks * units]), data.index, layout.labels
        ),
        _groups=pd.Series([*groups, *blocks[owners]], layout.labels, groups.dtype, groups.name),
        _factors=pd.DataFrame(np.hstack([overall, of_blocks]), data.index, names),
        _settings=(
            ("Sweeps", f"{options.sweeps:,} in {counted(options.chains, 'chain')}"),
            ("Draws kept", f"{options.chains * len(options.kept_sweeps):,}"),
            ("Largest split R-hat", f"{parameters['rhat'].max():.3f}"),
        ),
        _parameters=parameters,
        _n_global=options.global_factors,
        _loadings=several,
    )


def _sample(
    series: np.ndarray,
    codes: np.ndarray,
    counts: np.ndarray,
    options: FactorOptions,
    rng: np.random.Generator,
    progress: bool | None,
) -> Posterior:
    rows = series.T[np.argsort(codes, kind="stable")]
    sizes = np.bincount(codes)
    total = options.chains * options.sweeps
    with progress_bar(progress=progress, total=total, unit="sweep") as bar:
        settings = options.kept_sweeps, options.chains, rng, bar.update
        if counts.max() == 1:
            return hierarchical.sample(rows, sizes, *settings)
        return several_factors.sample(rows, sizes, counts, *settings)


def _lay_out(columns: pd.Index, codes: np.ndarray, blocks: pd.Index, counts: np.ndarray) -> _Layout:
    owners = np.arange(len(blocks)).repeat(counts[:-1])
    levels = ["Global"] * counts[-1] + list(blocks[owners])
    numbered = np.append(np.full(counts[-1], counts[-1] > 1), counts[owners] > 1)
    names = _new_names(levels, numbered, columns)
    labels = pd.Index([*columns, *names[counts[-1] :]], name=columns.name, tupleize_cols=False)
    order = np.append(np.argsort(codes, kind="stable"), len(codes) + np.arange(len(owners)))
    position = np.argsort(order)
    sizes = np.bincount(codes)
    free = several_factors.free_loadings(sizes, counts)[position]
    leading = order[ranges(np.cumsum([0, *sizes]), counts)]
    column = ranges(np.zeros_like(counts), counts)
    block = np.append(codes, owners)
    return _Layout(labels, names[: counts[-1]], position, block, free, leading, column)


def _new_names(owners: Iterable[Any], numbered: np.ndarray, columns: pd.Index) -> list[str]:
    taken = set(map(str, columns))
    names = []
    for owner, has_number in zip(owners, numbered, strict=True):
        name = f"{owner} factor 1" if has_number else f"{owner} factor"
        number = 1
        while name in taken:
            number += 1
            name = f"{owner} factor {number}"
        taken.add(name)
        names.append(name)
    return names


def _parameters(posterior: Posterior, loadings: np.ndarray, layout: _Layout) -> pd.DataFrame:
    """One row for each parameter. Those on a level's later factors are "loading 2" and so on."""
    width = posterior.variances.shape[2]
    position = np.append(layout.position, range(len(layout.labels), posterior.ar.shape[2]))
    rows = {}
    draws = []
    for at, free in enumerate(layout.free.T):
        rows[f"loading {at + 1}" if at else "loading"] = np.flatnonzero(free)
        draws.append(loadings[:, :, free, at])
    rows |= {"ar": np.arange(len(position)), "variance": np.arange(width)}
    draws += [posterior.ar[..., position], posterior.variances[..., position[:width]]]
    kinds = np.arange(len(rows)).repeat([len(own) for own in rows.values()])
    index = pd.MultiIndex(
        levels=[list(rows), pd.Index([*layout.labels, *layout.global_names], tupleize_cols=False)],
        codes=[kinds, np.concatenate(list(rows.values()))],
        names=["parameter", "series"],
    )
    joined = np.concatenate(draws, axis=2)
    moments = {"mean": joined.mean(axis=(0, 1)), "sd": joined.std(axis=(0, 1), ddof=1)}
    return pd.DataFrame({**moments, "rhat": split_rhat(joined)}, index)


def _convergence_doubts(parameters: pd.DataFrame, sweeps: int) -> list[str]:
    rhat = parameters["rhat"]
    high = int((rhat > _HIGH_RHAT).sum())
    if not high:
        return []
    kind, name = rhat.idxmax()
    return [
        f"The Gibbs sampler has not converged: split R-hat is above {_HIGH_RHAT} for {high:,} "
        f"of {len(rhat):,} parameters, and {rhat.max():.2f} for the {kind} parameter of "
        f"{shown(name)}. Run longer, as with factor_options={{'sweeps': {10 * sweeps}}}."
    ]


def _global_doubts(clear: np.ndarray, owners: np.ndarray, names: list[str]) -> list[str]:
    """``clear`` is block factors by global factors, and ``owners`` the blocks of the former."""
    doubts = []
    for name, loads in zip(names, clear.T, strict=True):
        count = len(np.unique(owners[loads]))
        which = "The global factor" if len(names) == 1 else f"The global factor {shown(name)}"
        remedy = "Add series from other groups, or use factors='auto'."
        if len(names) > 1:
            remedy = "Lower global_factors, or add series from other groups."
        if count < 3:
            doubts.append(
                f"{which} is poorly identified: it takes 3 blocks that clearly load on it, and "
                f"{count} of the {owners.max() + 1} do. What is taken out as global may belong to "
                f"one block. {remedy}"
            )
    return doubts


def _leading_doubts(clear: np.ndarray, layout: _Layout, width: int) -> list[str]:
    """A factor's sign follows its leading loading. Near zero, draws of both signs cancel."""
    weak = ~clear[layout.leading, layout.column]
    if not weak.any():
        return []
    factors = np.array([*layout.labels[width:], *layout.global_names], dtype=object)[weak]
    return [
        f"The factors {listed(factors)} are poorly identified: each is defined by what it adds to "
        f"one leading series, and for {listed(layout.labels[layout.leading[weak]])} that is near "
        "zero. Use fewer factors, or order the columns so that each group, and the groups "
        "themselves, start with ones that move differently."
    ]
