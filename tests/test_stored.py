"""What each stored format holds still opens. Run this file to store a new format's samples."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from families import FAMILIES, fitted
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.data.storage import FORMAT_VERSION

FOLDER = Path(__file__).parent / "stored"


def figures(name, stored):
    if name == "network":
        return stored.to_edges().to_numpy(float)
    if name == "connectedness":
        return stored.table.to_numpy()
    residuals = [np.nansum(stored.resid**2)] if name in ("panel", "peers") else []
    return np.r_[stored.params, stored.bse, stored.nobs, residuals]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", [*FAMILIES, "network", "connectedness"])
def test_a_stored_object_opens(name, version):
    samples = pickle.loads(gzip.decompress((FOLDER / f"format-{version}.pickle.gz").read_bytes()))
    content, expected = samples[name]
    stored = pickle.loads(content)
    assert_allclose(figures(name, stored), expected)
    assert name == "network" or str(stored.summary())


if __name__ == "__main__":
    objects = {name: fitted(name) for name in FAMILIES}
    for name in ("system", "factors", "shocks"):  # their data would take megabytes
        objects[name].remove_data()
    objects["network"] = spp.datasets.load("columbus").networks["border"]
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=list("abc"))
    objects["connectedness"] = spp.Connectedness(series).fit()
    samples = {k: (pickle.dumps(v), figures(k, v).tolist()) for k, v in objects.items()}
    with (FOLDER / f"format-{FORMAT_VERSION}.pickle.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps(samples)))
