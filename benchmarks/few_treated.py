"""How often a law without effect is found significant, when few of 50 simulated units have it."""

import warnings

import numpy as np
import pandas as pd
from tqdm import tqdm

import spillpanel as spp

DRAWS = 1000


def panel(treated, seed=0, units=50, periods=12):
    """Simulated noise, and a law without effect in the first units' later periods."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(units * periods, 2)), columns=["y", "x"])
    data = data.assign(unit=data.index // periods, t=data.index % periods, row=data.index)
    return data.assign(law=1.0 * ((data.unit < treated) & (data.t >= periods / 2)))


def one_draw(treated, seed):
    model = spp.NetworkPanel.from_formula("y ~ x + exog(law)", panel(treated, seed), "unit", "t")
    result = model.fit()
    return {
        "treated": treated,
        "warned": "Effective clusters" in result.checks.index,
        "jackknife": result.pvalues["law"] < 0.05,
        "cluster": model.fit(cov_type="cluster").pvalues["law"] < 0.05,
        "bootstrap": result.score_bootstrap("law = 0", draws=199, seed=seed).pvalue <= 0.05,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", spp.SpillpanelWarning)
    cases = [(treated, seed) for treated in (1, 2, 3, 4, 10) for seed in range(DRAWS)]
    found = pd.DataFrame([one_draw(*case) for case in tqdm(cases)])
    print((100 * found.groupby("treated").mean()).round(1))
