"""Taking common factors out of the series, before the VAR."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, listed, seeded, shown
from spillpanel.models.connectedness.common_factors import CommonFactors
from spillpanel.models.connectedness.factor_options import FactorOptions, read_factor_options
from spillpanel.models.connectedness.kernels import dynamic_factors
from spillpanel.models.connectedness.kernels.hallin_liska import Selection, select_count
from spillpanel.models.connectedness.kernels.hierarchical import Posterior, sample, split_rhat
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
            "rough guide. Compare other values of factors=."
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


def _remove_hierarchical(
    data: pd.DataFrame,
    options: FactorOptions,
    groups: pd.Series,
    rng: np.random.Generator,
    progress: bool | None,
) -> CommonFactors:
    series, scale = dynamic_factors.standardize(data.to_numpy())
    codes, blocks = pd.factorize(groups)
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    kept = options.kept_sweeps
    total = options.chains * options.sweeps
    with progress_bar(progress=progress, total=total, unit="sweep") as bar:
        posterior = sample(series.T[order], sizes, kept, options.chains, rng, bar.update)

    width = data.shape[1]
    overall_name, *names = _new_names(["Global", *blocks], data.columns)
    labels = pd.Index([*data.columns, *names], name=data.columns.name, tupleize_cols=False)
    position = np.concatenate([np.argsort(order), width + np.arange(len(blocks))])
    parameters = _parameters(posterior, position, labels, overall_name)
    loadings = posterior.loadings.mean(axis=(0, 1))[position]

    paths = posterior.paths - posterior.paths.mean(axis=1, keepdims=True)
    overall = paths[-1]
    left = series - np.outer(overall, overall @ series / (overall @ overall))
    # The penalty of the VAR depends on units, so a block factor takes those of its series.
    units = np.sqrt(np.bincount(codes, (loadings[:width] * scale) ** 2) / sizes)
    remainder = np.hstack([left * scale, paths[:-1].T * units])
    return CommonFactors(
        method=options.method,
        n_factors=1 + len(blocks),
        description=f"hierarchical, 1 global and {len(blocks)} block factors",
        warnings=tuple(_sampler_doubts(parameters, width, options.sweeps)),
        _data=data,
        _remainder=pd.DataFrame(remainder, data.index, labels),
        _groups=pd.Series([*groups, *blocks], labels, groups.dtype, groups.name),
        _factors=pd.DataFrame(np.roll(paths, 1, axis=0).T, data.index, [overall_name, *names]),
        _settings=(
            ("Sweeps", f"{options.sweeps:,} in {counted(options.chains, 'chain')}"),
            ("Draws kept", f"{options.chains * len(kept):,}"),
            ("Largest split R-hat", f"{parameters['rhat'].max():.3f}"),
        ),
        _parameters=parameters,
    )


def _new_names(owners: Iterable[Any], columns: pd.Index) -> list[str]:
    taken = set(map(str, columns))
    names = []
    for owner in owners:
        name = f"{owner} factor"
        number = 1
        while name in taken:
            number += 1
            name = f"{owner} factor {number}"
        taken.add(name)
        names.append(name)
    return names


def _parameters(
    posterior: Posterior, position: np.ndarray, labels: pd.Index, overall_name: str
) -> pd.DataFrame:
    """One row for each parameter. ``position`` finds each label among the sorted ones."""
    width = posterior.variances.shape[2]
    kinds = {
        "loading": posterior.loadings[..., position],
        "ar": posterior.ar[..., np.append(position, -1)],
        "variance": posterior.variances[..., position[:width]],
    }
    draws = np.concatenate(list(kinds.values()), axis=2)
    counts = [values.shape[2] for values in kinds.values()]
    rows = pd.MultiIndex(
        levels=[list(kinds), pd.Index([*labels, overall_name], tupleize_cols=False)],
        codes=[np.arange(len(kinds)).repeat(counts), np.concatenate([range(n) for n in counts])],
        names=["parameter", "series"],
    )
    moments = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1), ddof=1)}
    return pd.DataFrame({**moments, "rhat": split_rhat(draws)}, rows)


def _sampler_doubts(parameters: pd.DataFrame, width: int, sweeps: int) -> list[str]:
    doubts = []
    rhat = parameters["rhat"]
    if high := int((rhat > _HIGH_RHAT).sum()):
        kind, name = rhat.idxmax()
        doubts.append(
            f"The Gibbs sampler has not converged: split R-hat is above {_HIGH_RHAT} for {high:,} "
            f"of {len(rhat):,} parameters, and {rhat.max():.2f} for the {kind} parameter of "
            f"{shown(name)}. Run longer, as with factor_options={{'sweeps': {10 * sweeps}}}."
        )
    blocks = parameters.loc["loading"].iloc[width:]
    clear = int((blocks["mean"].abs() > _STANDARD_DEVIATIONS * blocks["sd"]).sum())
    if clear < 3:
        doubts.append(
            f"The global factor is poorly identified: it takes 3 blocks that clearly load on it, "
            f"and {clear} of the {len(blocks)} do. What is taken out as global may belong to one "
            "block. Use more groups, or dynamic factors."
        )
    return doubts
