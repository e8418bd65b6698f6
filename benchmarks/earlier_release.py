"""Four models against the same models of an earlier release. Needs Linux.

Usage: python benchmarks/earlier_release.py FOLDER, where FOLDER holds that release's package.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from harness import measure, report, serve
from large_panel import fit, simulate


def release(folder):
    """The package in ``folder``; without one, the package that is installed."""
    if folder is not None:
        sys.path.insert(0, folder)
    import spillpanel

    return spillpanel


def as_text(ids):
    return "F" + ids.astype(str).str.zfill(7)


def network_panel(folder=None, text_ids=False):
    release(folder)
    frame, edges = simulate()
    if text_ids:
        frame = frame.assign(unit=as_text(frame["unit"]), cluster=as_text(frame["cluster"]))
        edges = {name: links.apply(as_text) for name, links in edges.items()}
    return lambda: fit(frame, edges).params.tolist()


def spatial_factor(folder=None):
    spp = release(folder)
    sample = spp.simulate.spatial_factor_design(20_000, 50).draw(seed=0)
    inputs = "y ~ lag(y) + netmean(y, W) + x1 + x2", sample.data, "unit", "period", sample.networks
    return lambda: spp.SpatialFactorPanel.from_formula(*inputs).fit().params.tolist()


def peer_effects(folder=None, checks=True):
    spp = release(folder)
    sample = spp.simulate.peer_design(100_000, layers=1).draw(seed=0)
    inputs = "y ~ x + netmean(x, layer1) + netmean(y, layer1)", sample.data, "unit", sample.networks
    # Release 0.1.0 has no such checks, and no option for them.
    options = {} if checks or folder else {"diagnostics": False}
    return lambda: spp.PeerEffects.from_formula(*inputs).fit(**options).params.tolist()


def regress(folder=None):
    spp = release(folder)
    frame = simulate()[0]
    return lambda: spp.regress("y ~ x1 + x2 + x3", frame).params.tolist()


JOBS = {
    "NetworkPanel": network_panel,
    "NetworkPanel with text ids": partial(network_panel, text_ids=True),
    "SpatialFactorPanel": spatial_factor,
    "PeerEffects": peer_effects,
    "PeerEffects without checks": partial(peer_effects, checks=False),
    "regress": regress,
}

if __name__ == "__main__":
    serve(JOBS)
    if len(sys.argv) != 2 or not Path(sys.argv[1], "spillpanel").is_dir():
        sys.exit(__doc__)
    ratios = {job: [] for job in JOBS}
    # The differences are small, so the releases take turns and the median round counts.
    for job in 9 * list(JOBS):
        earlier = measure(job, repeats=5, folder=sys.argv[1])
        ours = measure(job, repeats=5)
        np.testing.assert_allclose(ours.value, earlier.value, rtol=1e-9)
        ratios[job].append(ours.seconds / earlier.seconds)
    print()
    for job, found in ratios.items():
        report(f"{job}: time over the earlier release's", np.median(found), at_most=1)
