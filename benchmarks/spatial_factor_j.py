"""Table 4.7 of Cui, Sarafidis and Yamagata (2020): the size and power of the J test.

Usage: python benchmarks/spatial_factor_j.py [replications]
"""

import sys
import warnings

import numpy as np

import spillpanel as spp

# Panels A and B: size, and power against an endogenous x1.
PUBLISHED = {(100, 25): (0.054, 0.388), (25, 100): (0.083, 0.515), (50, 50): (0.068, 0.513)}


def rejections(shape, replications, endogenous=False, cov_types=("unadjusted", None)):
    """The share of 5% tests that reject, for each covariance. x1 is taken to be exogenous."""
    design = spp.simulate.spatial_factor_design(*shape, endogenous=endogenous)
    pvalues = []
    for rng in np.random.default_rng(0).spawn(replications):
        sample = design.draw(rng)
        model = spp.SpatialFactorPanel.from_formula(
            "y ~ lag(y) + netmean(y, W) + x1 + x2", sample.data, "unit", "period", sample.networks
        )
        fits = (model.fit(weight="paper", cov_type=kind, diagnostics=False) for kind in cov_types)
        pvalues.append([fit.j_test().pvalue for fit in fits])
    return np.mean(np.array(pvalues) < 0.05, axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replications = int(sys.argv[1]) if sys.argv[1:] else 1000
    print("Units, periods | size: paper, unadjusted, clustered | power: the same")
    for shape, published in PUBLISHED.items():
        cells = [
            ", ".join(f"{share:.3f}" for share in [paper, *rejections(shape, replications, flawed)])
            for paper, flawed in zip(published, (False, True), strict=True)
        ]
        print(shape, *cells, sep=" | ", flush=True)
