"""Every kind of long work tells its progress bar how much there is to do."""

from contextlib import suppress
from unittest.mock import patch

import pytest
import stored_samples as samples
import tqdm
from doubts import Doubt, may_warn

import spillpanel as spp
from spillpanel.models.connectedness.kernels import hierarchical, penalised


def fit(formula="y ~ lag(y) + netlag(y, net) + x", **options):
    return samples.case().fit(formula, diagnostics=False, **options)


def percentile_bands():
    result = fit("y ~ lag(y) + [netmean(y, net) ~ netmean(x, net)] + x")
    return result.impulse_response(0, 2, bands="percentile", draws=39).to_frame()


def elastic_net():
    # The solver takes long to compile, and the bar is made before it starts.
    with (
        patch.object(penalised, "fit_elastic_net", side_effect=StopIteration),
        suppress(StopIteration),
    ):
        spp.Connectedness(samples.series()).fit("elastic-net")


def sampler():
    series = samples.series(12)
    groups = dict(zip(series, "ab" * 6, strict=True))
    with patch.object(hierarchical, "sample", side_effect=StopIteration), suppress(StopIteration):
        spp.Connectedness(series, groups=groups, factors="hierarchical").fit("ridge")


JOBS = {
    "exact impacts": lambda: fit().impacts(),
    "simulated impacts": lambda: fit().impacts(probes=5),
    "percentile bands": percentile_bands,
    "placebo": lambda: fit().placebo("net", 2, 0),
    "bootstrap": lambda: fit().score_bootstrap("x = 1", draws=99),
    "corrected": lambda: fit(method="corrected"),
    "elastic net": elastic_net,
    "sampler": sampler,
    **{
        name: samples.OBJECTS[name]
        for name in ("streamed shocks", "shocks by period", "projections", "many", "rolling")
    },
}


@may_warn(Doubt.NOISY_MULTIPLIER, Doubt.FEW_EFFECTIVE_CLUSTERS, Doubt.SMALL_GAP, Doubt.WINDOWS)
@pytest.mark.parametrize("job", JOBS)
def test_bars_know_their_total(job, monkeypatch):
    totals = []

    class Recorded(tqdm.tqdm):
        def __init__(self, *args, **options):
            super().__init__(*args, **options)
            totals.append(self.total)

    monkeypatch.setattr(tqdm, "tqdm", Recorded)
    JOBS[job]()
    assert totals
    assert all(totals)
