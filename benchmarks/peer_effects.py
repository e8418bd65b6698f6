"""PeerEffects against spreg, on a million people, and its coverage (not with --speed)."""

import contextlib
import io
import sys
import warnings

import numpy as np
import pandas as pd
from harness import measure, report, serve

import spillpanel as spp

COVARIATES = ["x", "x2", "x3"]


def one_layer(people):
    sample = spp.simulate.peer_design(people, 1, degree=6).draw(0)
    noise = np.random.default_rng(1).normal(size=(2, people))
    return sample.data.assign(x2=noise[0], x3=noise[1]), sample.networks["layer1"]


def formula(layers):
    terms = [f"netmean({name}, {layer})" for name in [*COVARIATES, "y"] for layer in layers]
    return "y ~ " + " + ".join(COVARIATES + terms)


def spillpanel(people, steps):
    data, network = one_layer(people)

    def run():
        model = spp.PeerEffects.from_formula(formula("w"), data, "unit", {"w": network})
        return model.fit(steps).params.tolist()

    return run


def spreg(people):
    from libpysal.weights import WSP
    from scipy import sparse
    from spreg import GM_Lag

    data, network = one_layer(people)
    edges = network.to_edges()
    matrix = sparse.csr_matrix((edges.weight, (edges.target, edges.source)), (people, people))
    weights = WSP(matrix).to_W(silence_warnings=True)

    def run():
        with contextlib.redirect_stdout(io.StringIO()):
            y, x = data[["y"]].to_numpy(), data[COVARIATES].to_numpy()
            fit = GM_Lag(y, x, w=weights, w_lags=1, slx_lags=1, robust="white")
        return fit.betas.ravel().tolist()

    return run


def million():
    rng, size = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(rng.normal(size=(size, 3)), columns=COVARIATES).assign(unit=range(size))
    data["a"], data["b"] = rng.integers(size // 40, size=size), rng.integers(size // 130, size=size)
    data["y"] = own = data[COVARIATES].sum(axis=1) + rng.normal(size=size)
    for _ in range(25):
        groups = [data["y"].groupby(data[layer]) for layer in "ab"]
        means = [(g.transform("sum") - data["y"]) / (g.transform("size") - 1) for g in groups]
        data["y"] = own + 0.3 * means[0] + 0.2 * means[1]

    def run():
        layers = {name: spp.Network.from_groups(data, "unit", name) for name in "ab"}
        return (
            spp.PeerEffects.from_formula(formula("ab"), data, "unit", layers).fit().params.tolist()
        )

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"spillpanel": spillpanel, "spreg": spreg, "a million people": million})
    for people in (3000, 100_000):
        first, both = (measure("spillpanel", 5, people=people, steps=steps) for steps in (1, 2))
        theirs = measure("spreg", 5, people=people)
        np.testing.assert_allclose(first.value, theirs.value, rtol=1e-7)
        report(f"{people:,} people: spreg's time over ours", theirs.seconds / first.seconds, 1)
        report("The same, over our two steps", theirs.seconds / both.seconds, at_least=1)
    report("GB for a million people", measure("a million people", 1).megabytes / 1024, at_most=2)
    if "--speed" in sys.argv:
        sys.exit()
    study = spp.simulate.monte_carlo(spp.simulate.peer_design(), None, 2000, seed=0, n_jobs=-1)
    print(study.to_frame()[["bias", "bias_se", "coverage"]].round(3), *study.warnings, sep="\n")
