"""Columns reach the internal order of rows, however the caller's rows are arranged."""

import numpy as np
import pandas as pd
import pytest

import spillpanel as spp


@pytest.mark.parametrize("dtype", [float, np.int8, bool])
@pytest.mark.parametrize("by", [["unit", "year"], ["year", "unit"], ["unit", "x"], ["x"]])
@pytest.mark.parametrize(("units", "periods"), [(5000, 3), (3, 5000), (40, 1)])
def test_sorting_a_full_table_agrees_with_pandas(units, periods, by, dtype):
    index = pd.MultiIndex.from_product([range(units), range(periods)], names=["unit", "year"])
    frame = index.to_frame(index=False)
    frame["x"] = np.random.default_rng(0).uniform(0, 100, len(frame))
    frame["value"] = (frame["x"] // 20).astype(dtype)
    frame = frame.sort_values(by)
    values = frame["value"].to_numpy()
    found = spp.Panel(frame, "unit", "year")._rows.sort(values)
    np.testing.assert_array_equal(
        found, frame.sort_values(["year", "unit"])["value"].to_numpy(), strict=True
    )
    assert not np.shares_memory(found, values)
