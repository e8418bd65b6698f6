"""``factors=`` and ``factor_options=``, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.limits import check_at_most, check_entries
from spillpanel.errors import (
    SpillpanelError,
    check_choice,
    check_count,
    check_number,
    counted,
    listed,
    shown,
    unknown,
)
from spillpanel.models.connectedness.kernels.dynamic_factors import default_bandwidth, is_wide
from spillpanel.models.connectedness.kernels.hallin_liska import (
    CONSTANTS,
    highest_ceiling,
    smallest_subpanel,
)

_KEYS = {
    "dynamic": ("bandwidth",),
    "auto": ("bandwidth", "max_factors", "subpanels", "min_width", "shuffle"),
    "hierarchical": ("sweeps", "burn_in", "thin", "chains", "global_factors", "block_factors"),
}
_LEAST = {"bandwidth": 0, "burn_in": 0, "subpanels": 2}
_MOST = {
    "sweeps": 10_000_000,
    "chains": 100,
    "subpanels": 1000,
    "global_factors": 10,
    "block_factors": 10,
}
_LEAST_PERIODS = 10
_LEAST_SERIES_TO_COUNT = 8
_LEAST_DRAWS = 4
_USUAL_MAX_FACTORS = 10
_USUAL_DRAWS = 1000


@dataclass(frozen=True)
class FactorOptions:
    """None leaves a value to the size of the sample, so that windows get their own."""

    method: str
    count: int = 0
    bandwidth: int | None = None
    max_factors: int | None = None
    subpanels: int = 10
    min_width: float = 0.1
    shuffle: bool = False
    sweeps: int = 2000
    burn_in: int | None = None
    thin: int | None = None
    chains: int = 2
    global_factors: int = 1
    block_factors: int | Mapping[Any, int] = 1

    @property
    def kept_sweeps(self) -> range:
        burn_in = self.sweeps // 2 if self.burn_in is None else self.burn_in
        thin = self.thin or max(1, (self.sweeps - burn_in) // _USUAL_DRAWS)
        return range(burn_in + thin - 1, self.sweeps, thin)

    def bandwidth_for(self, periods: int) -> int:
        return default_bandwidth(periods) if self.bandwidth is None else self.bandwidth

    def max_factors_for(self, shape: tuple[int, int]) -> int:
        return self.max_factors or min(_USUAL_MAX_FACTORS, highest_ceiling(*shape))

    def factor_counts(self, blocks: pd.Index) -> np.ndarray:
        """The number of factors of each of the ``blocks``, and then of global ones."""
        given = self.block_factors
        if not isinstance(given, Mapping):
            return np.append(np.full(len(blocks), given), self.global_factors)
        for name in given:
            if name not in list(blocks):
                raise unknown("group in block_factors", name, list(blocks))
        return np.array([*(given.get(name, 1) for name in blocks), self.global_factors])

    def check(self, groups: pd.Series | None, shape: tuple[int, int]) -> None:
        """Refuse a sample, periods by series, that these options do not suit."""
        if shape[0] < _LEAST_PERIODS:
            raise SpillpanelError(
                f"Common factors need at least {_LEAST_PERIODS} periods, not {shape[0]}. "
                "Use a longer sample, or factors=0."
            )
        if self.method == "hierarchical":
            self._check_draws()
            _check_blocks(groups)
            self._check_levels(groups, shape)
            return
        if self.bandwidth_for(shape[0]) > (shape[0] - 1) // 2:
            raise SpillpanelError(
                f"bandwidth={self.bandwidth} spans more than the {shape[0]:,} periods. "
                f"Use at most {(shape[0] - 1) // 2:,}."
            )
        if self.method == "auto":
            self._check_search(shape)
        elif self.count > (most := min(shape[0] - 2, shape[1] - 1)):
            raise SpillpanelError(
                f"factors={self.count} would leave nothing of {shape[1]:,} series over "
                f"{shape[0]:,} periods. Use at most {most:,}."
            )
        self._check_spectra(*shape)

    def _check_spectra(self, periods: int, width: int) -> None:
        """Complex numbers count twice."""
        bandwidth = self.bandwidth_for(periods)
        searches = self.method == "auto"
        count = self.max_factors_for((periods, width)) if searches else self.count
        spectra = (bandwidth + 1) * width**2
        if is_wide(periods, smallest_subpanel(width) if searches else width, bandwidth):
            spectra = 2 * (periods + bandwidth) ** 2
        job = f"With a bandwidth of {bandwidth:,}, the spectra of {width:,} series"
        check_entries(job, spectra, "Lower bandwidth in factor_options=, or use fewer series.")
        job = f"With a bandwidth of {bandwidth:,}, the filter of {counted(count, 'factor')}"
        entries = 2 * (bandwidth + 1) * count * max(periods, width)
        check_entries(job, entries, "Lower bandwidth in factor_options=, or use fewer factors.")
        if searches:
            job = f"A search for {counted(count, 'factor')} in {self.subpanels:,} subpanels"
            entries = self.subpanels * len(CONSTANTS) * count
            check_entries(job, entries, "Lower max_factors or subpanels in factor_options=.")

    def _check_levels(self, groups: pd.Series, shape: tuple[int, int]) -> None:
        periods, width = shape
        codes, blocks = pd.factorize(groups)
        counts = self.factor_counts(blocks)
        if len(small := blocks[np.bincount(codes) < 2 * counts[:-1]]):
            raise SpillpanelError(
                f"A block needs 2 series for each of its factors, and there are fewer in "
                f"{listed(small)}. Lower block_factors, which may be a dict by group."
            )
        if counts[:-1].sum() < 2 * self.global_factors:
            raise SpillpanelError(
                f"Each of {self.global_factors} global factors needs 2 block factors, and there "
                f"are {counts[:-1].sum()} in all. Lower global_factors, or use more groups."
            )
        if periods <= 2 * counts.max():
            raise SpillpanelError(
                f"{counts.max()} factors at one level need more than {2 * counts.max()} periods, "
                f"not {periods}. Use fewer factors, or a longer sample."
            )
        draws = self.chains * len(self.kept_sweeps)
        entries = draws * (width + int(counts.sum())) * (int(counts.max()) + 2)
        remedy = "Raise thin in factor_options=, or use fewer chains."
        check_entries(f"Keeping {draws:,} draws for {width:,} series", entries, remedy)

    def _check_search(self, shape: tuple[int, int]) -> None:
        if shape[1] < _LEAST_SERIES_TO_COUNT:
            raise SpillpanelError(
                f"factors='auto' compares subpanels, and needs at least {_LEAST_SERIES_TO_COUNT} "
                f"series, not {shape[1]}. Give the number of factors instead."
            )
        check_count("With factors='auto', bandwidth", self.bandwidth_for(shape[0]), 2)
        if self.max_factors_for(shape) > highest_ceiling(*shape):
            raise SpillpanelError(
                f"max_factors={self.max_factors} is too many for {shape[1]:,} series over "
                f"{shape[0]:,} periods. Use at most {highest_ceiling(*shape):,}."
            )

    def _check_draws(self) -> None:
        if len(self.kept_sweeps) < _LEAST_DRAWS:
            raise SpillpanelError(
                f"burn_in and thin leave {counted(len(self.kept_sweeps), 'draw')} of "
                f"{counted(self.sweeps, 'sweep')}, and R-hat needs {_LEAST_DRAWS}. Raise sweeps, "
                "or lower burn_in or thin."
            )


def read_factor_options(
    factors: int | str,
    options: Mapping[str, Any] | None,
    groups: pd.Series | None,
    shape: tuple[int, int],
) -> FactorOptions:
    """The user's choices, checked against a sample of ``shape``, periods by series."""
    if not isinstance(factors, str):
        found = FactorOptions("dynamic", check_count("factors", factors))
    elif factors in ("auto", "hierarchical"):
        found = FactorOptions(str(factors))
    else:
        raise SpillpanelError(
            f"factors must be a whole number, 'auto' or 'hierarchical', not {shown(factors)}."
        )
    if options is not None and not isinstance(options, Mapping):
        raise SpillpanelError(f"factor_options must be a dict, not a {type(options).__name__}.")
    keys = _KEYS[found.method]
    for key, value in (options or {}).items():
        if key not in keys and any(key in others for others in _KEYS.values()):
            raise SpillpanelError(
                f"The factor option {shown(key)} has no effect with factors={shown(factors)}, "
                f"which takes {listed(keys)}. Leave it out."
            )
        if key not in keys:
            raise unknown("factor option", key, keys)
        if value is not None:
            found = replace(found, **{key: _checked(key, value)})
    found.check(groups, shape)
    return found


def _checked(key: str, value: Any) -> Any:
    if key == "min_width":
        return check_number(key, value, 0, 3)
    if key == "shuffle":
        check_choice("shuffle=", value, [True, False])
        return value
    if key == "block_factors" and isinstance(value, Mapping | pd.Series):
        return {name: check_at_most(key, count, 1, _MOST[key]) for name, count in value.items()}
    if key in _MOST:
        return check_at_most(key, value, _LEAST.get(key, 1), _MOST[key])
    return check_count(key, value, _LEAST.get(key, 1))


def _check_blocks(groups: pd.Series | None) -> None:
    if groups is None:
        raise SpillpanelError("factors='hierarchical' needs each series' block. Pass groups=.")
    if len(missing := groups.index[groups.isna()]):
        raise SpillpanelError(
            f"groups= gives no block for {len(missing):,} series: {listed(missing)}. "
            "Give each one a block, or drop it."
        )
    if groups.nunique() < 2:
        raise SpillpanelError(
            "With 1 block, the global factor cannot be told from the block's. Split the series "
            "into more groups, or use factors=1."
        )
    if len(alone := groups[~groups.duplicated(keep=False)]):
        raise SpillpanelError(
            f"A block factor needs at least 2 series, and there is only one in "
            f"{counted(len(alone), 'block')}: {listed(alone)}. Merge small groups."
        )
