"""The Monte Carlo study of Cui, Sarafidis and Yamagata (2020), and the same with holes.

python benchmarks/spatial_factor_recovery.py [REPLICATIONS]
"""

import sys
import warnings

from harness import report

from spillpanel import simulate

# Root mean squared errors of the own lag, the spatial lag, x1 and x2, in tables 4.1 to 4.4.
PUBLISHED = {
    (50, 50): [0.015, 0.017, 0.056, 0.050],
    (100, 100): [0.007, 0.008, 0.027, 0.024],
    (100, 25): [0.017, 0.019, 0.057, 0.066],
    (25, 100): [0.014, 0.017, 0.052, 0.049],
}


def study(shape, weight="paper", **options):
    design = simulate.spatial_factor_design(*shape, **options)
    replications = int(sys.argv[1]) if sys.argv[1:] else 400
    found = simulate.monte_carlo(design, {"weight": weight}, replications, seed=0, progress=False)
    frame = found.to_frame()[["bias", "rmse", "size"]]
    print(f"\n{shape[0]} units, {shape[1]} periods, {weight} weight", options or "")
    print(frame.round(4).to_string(), flush=True)
    return frame


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for shape, published in PUBLISHED.items():
        gaps = (study(shape)["rmse"] / published - 1).abs()
        report("Largest gap to the paper's errors, in percent", 100 * gaps.max(), at_most=20)
    study((50, 50), "stata")
    study((50, 50), signal=1)
    study((100, 100), missing=0.05)
