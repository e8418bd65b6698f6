"""How often the 95% bands of connectedness hold the truth, on simulated VARs.

Usage: python benchmarks/connectedness_bands.py [SAMPLES]. Each design has a chain of series, each
of which follows its own lag and its neighbour's, with equally correlated shocks.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import spillpanel as spp

DRAWS = 199
BURN_IN = 100
HORIZON = 10


@dataclass(frozen=True)
class Design:
    count: int
    lags: int
    periods: int
    spillover: float
    correlation: float
    garch: bool = False
    quantile: float | None = None
    decomposition: str = "generalized"

    @property
    def slopes(self):
        return 0.3 * np.eye(self.count) + self.spillover * np.eye(self.count, k=-1)

    @property
    def cov(self):
        return self.correlation + (1 - self.correlation) * np.eye(self.count)

    def draw(self, rng):
        values = rng.normal(size=(BURN_IN + self.periods, self.count))
        values = values @ np.linalg.cholesky(self.cov).T
        slopes = self.slopes
        variance = np.ones(self.count)
        for now in range(1, len(values)):
            if self.garch:
                values[now] *= np.sqrt(variance)
                variance = 0.05 + 0.1 * values[now] ** 2 + 0.85 * variance
            values[now] += slopes @ values[now - 1]
        return pd.DataFrame(values[BURN_IN:])

    def truth(self):
        """The total and the nets. A quantile's residuals have the mean -z(quantile)."""
        cov = self.cov + stats.norm.ppf(self.quantile or 0.5) ** 2
        if self.garch:
            # Changing variances lower the shocks' correlation, so take it from a long sample.
            long = Design(self.count, 1, 200_000, self.spillover, self.correlation, True)
            values = long.draw(np.random.default_rng(1)).to_numpy()
            pairs = np.corrcoef((values[1:] - values[:-1] @ self.slopes.T).T)
            correlation = pairs[np.triu_indices(self.count, 1)].mean()
            cov = correlation + (1 - correlation) * np.eye(self.count)
        orthogonal = self.decomposition == "cholesky"
        impact = np.linalg.cholesky(cov) if orthogonal else cov / np.sqrt(np.diag(cov))
        parts = sum((np.linalg.matrix_power(self.slopes, h) @ impact) ** 2 for h in range(HORIZON))
        table = 100 * parts / parts.sum(axis=1, keepdims=True)
        return np.r_[100 - np.diag(table).mean(), table.sum(axis=0) - 100]

    def bands(self, rng):
        method = "ols" if self.quantile is None else "quantile"
        model = spp.Connectedness(self.draw(rng), self.lags)
        return model.fit(method, HORIZON, self.decomposition, quantile=self.quantile).bands(
            DRAWS, rng
        )


DESIGNS = {
    "Weak links": Design(4, 4, 200, 0.15, 0.15),
    "Many series": Design(15, 2, 400, 0.15, 0.3),
    "GARCH shocks": Design(6, 1, 500, 0.2, 0.4, garch=True),
    "Cholesky shares": Design(4, 1, 200, 0.2, 0.3, decomposition="cholesky"),
    "No links": Design(5, 1, 200, 0, 0),
    "Median": Design(4, 1, 200, 0.15, 0.15, quantile=0.5),
    "5% quantile": Design(4, 1, 200, 0.2, 0.4, quantile=0.05),
}


def coverage(design, samples, seed=0):
    """The true and the mean total, and the percent of total and net bands that hold the truth."""
    rng = np.random.default_rng(seed)
    truth = design.truth().round(10)
    found = np.array([design.bands(rng)[["estimate", "lower", "upper"]] for _ in range(samples)])
    covered = 100 * ((found[:, :, 1] <= truth) & (truth <= found[:, :, 2]))
    return truth[0], found[:, 0, 0].mean(), covered[:, 0].mean(), covered[:, 1:].mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", spp.SpillpanelWarning)
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    print(f"{samples} samples of {DRAWS} draws: true and mean total; coverage of total and net")
    for name, design in DESIGNS.items():
        sizes = f"{design.count}, {design.lags}, {design.periods}"
        figures = "{:.1f}, {:.1f} | {:.0f} | {:.0f}".format(*coverage(design, samples))
        print(f"| {name} | {sizes} | {figures} |", flush=True)
