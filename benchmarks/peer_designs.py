"""The simulations of Manta (2023, chapter 1), with 200 people.

Usage: python benchmarks/peer_designs.py [replications]
"""

import sys
import warnings

import numpy as np

from spillpanel import simulate

PEOPLE = 200
M1 = {"degree": 0.01 * PEOPLE, "added": 0.01}
M2 = {"formation": "homophily"}
TERMS = [f"netmean({name}, layer{at})" for name in "yx" for at in (1, 2)] + ["x"]
# Standard deviations of version 2 in tables 1.2 and 1.3, in the order of TERMS.
PUBLISHED = {"SD1": ".052 .047 .058 .055 .089", "SD2": ".827 .640 .629 .470 .137"}


def special_design(name, rho, **options):
    if name == "SD1":
        return simulate.peer_design(PEOPLE, 2, peer=[rho / 2, 0], contextual=[0.5, 0], **options)
    return simulate.peer_design(PEOPLE, 2, peer=rho / 2, contextual=0, **options)


def study(design, replications):
    fit = {"diagnostics": False}
    found = simulate.monte_carlo(design, fit, replications, seed=0, progress=False)
    frame = found.to_frame().loc[TERMS]
    return frame.assign(sd=np.sqrt(frame["rmse"] ** 2 - frame["bias"] ** 2), failed=found.n_failed)


def show(name, frame):
    cells = (" ".join(f"{v:.3f}" for v in frame[column]) for column in ("bias", "sd", "coverage"))
    print(name, *cells, f"{frame['failed'].iloc[0]} failed", sep=" | ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replications = int(sys.argv[1]) if sys.argv[1:] else 300
    print("Design | bias | standard deviation | coverage, each of", *TERMS)
    for name, published in PUBLISHED.items():
        print(name, "paper's standard deviations", published, sep=" | ")
        for label, rho, options in (
            ("as printed", 0.9, M1 | {"added": 0.99}),
            ("added=0.01", 0.9, M1),
            ("and rho = 0.1, sums", 0.1, M1 | {"normalize": False}),
        ):
            show(f"{name}, {label}", study(special_design(name, rho, **options), replications))
    for name, signs in (("S1", np.ones(3)), ("S2", np.array([1, -1, 1]))):
        for label, options in (("M1", M1), ("M2", M2)):
            design = simulate.peer_design(
                PEOPLE, 3, peer=0.3 * signs, contextual=signs / 3, **options
            )
            show(f"{name}, {label}", study(design, replications))
