"""The covariances that follow a network, against their definitions in dense matrices."""

import numpy as np
import pandas as pd
import pytest
from doubts import Doubt, may_warn
from false_spillover_designs import Design, Lenders, links_of, network_of
from scipy import linalg

import spillpanel as spp

shared_shocks = may_warn(Doubt.SHARED_SHOCKS, Doubt.FEW_DEGREES)
STATIC = "y ~ x + netmean(x, net)"


def floored(matrix, default):
    ratios, axes = linalg.eigh(matrix, default)
    return default @ axes @ np.diag(np.maximum(ratios, 1)) @ axes.T @ default


def panel(graph="random"):
    data, networks = Design("spatial", units=120, periods=4, graph=graph).frame(
        np.random.default_rng(0)
    )
    return data, networks, links_of(graph, 120, np.random.default_rng(0)).toarray()


@pytest.mark.parametrize("radius", [1, 2])
@pytest.mark.parametrize("graph", ["ring", "random"])
@shared_shocks
def test_network_errors_sum_over_the_pairs_within_the_radius(graph, radius):
    data, networks, links = panel(graph)
    fit = {"unit": "unit", "time": "period", "networks": networks}
    result = spp.regress(STATIC, data, **fit, cov_type="network", radius=radius)
    default = spp.regress(STATIC, data, **fit, cov_type="cluster").cov_params().to_numpy()
    x = data["x"].to_numpy().reshape(4, 120)
    design = np.column_stack([np.ones(480), x.ravel(), (x @ links.T).ravel()])
    scores = (np.linalg.pinv(design) * result.resid.to_numpy()).T.reshape(4, 120, 3)
    close = np.linalg.matrix_power(np.eye(120) + links + links.T, radius) > 0
    pairs = sum(part.T @ (close - np.eye(120)) @ part for part in scores)
    matrix = (default + 120 / 119 * 479 / 477 * pairs) / (1 - close.mean())
    np.testing.assert_allclose(result.cov_params(), floored(matrix, default), 1e-9)
    assert result.df_resid == pytest.approx(min(480 / close.sum(axis=1).mean(), 119))


def test_one_link_of_a_distance_network_gives_conleys_flat_kernel():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(size=(400, 2)), columns=["east", "north"])
    near = linalg.norm(data.to_numpy()[:, None] - data.to_numpy(), axis=2) < 0.1
    data["x"], data["y"] = (near @ rng.normal(size=(400, 2))).T
    network = spp.Network.from_matrix(near - np.eye(400), ids=data.index)
    result = spp.regress(
        "y ~ x", data.reset_index(), "index", networks={"near": network},
        cov_type="network", cov_network="near", radius=1,
    )  # fmt: skip
    scores = np.linalg.pinv(np.column_stack([np.ones(400), data["x"]])) * result.resid.to_numpy()
    conley = scores @ near @ scores.T * 400 / 398 / (1 - near.mean())
    np.testing.assert_allclose(result.cov_params(), conley, 1e-9)


@shared_shocks
def test_source_errors_split_each_rows_influence_along_the_links():
    rng = np.random.default_rng(2)
    firms, banks = 300, 25
    links = (rng.random((firms, banks)) < 0.05) | (
        rng.integers(banks, size=(firms, 1)) == np.arange(banks)
    )
    links = links / links.sum(axis=1, keepdims=True)
    health = rng.normal(size=(3, banks))
    y = (rng.normal(size=(3, banks)) @ links.T + rng.normal(size=(3, firms))).ravel()
    frames = {
        name: pd.DataFrame(
            {"t": np.repeat(range(3), size), "id": np.tile(range(size), 3), **column}
        )
        for name, size, column in [
            ("firms", firms, {"y": y}),
            ("banks", banks, {"h": health.ravel()}),
        ]
    }
    target, source = np.nonzero(links)
    edges = pd.DataFrame({"source": source, "target": target})
    system = spp.SpilloverSystem.from_formulas(
        {"firms": "y ~ netmean(banks.h, net)"},
        {name: spp.Panel(frame, "id", "t") for name, frame in frames.items()},
        {"net": spp.Network.from_edges(edges)},
    )
    result = system.fit(method="within", cov_type="source")["firms"]
    default = system.fit(method="within")["firms"].cov_params().to_numpy()
    x = health @ links.T
    x = x - x.mean(axis=0) - x.mean(axis=1, keepdims=True) + x.mean()
    influence = x / np.sum(x**2)
    residuals = result.resid.to_numpy().reshape(3, firms)
    along = influence @ np.linalg.pinv(links).T
    share = links.sum(axis=0) / firms
    by_source = np.sum(along * (residuals @ links), axis=0) / (1 - share)
    by_unit = np.sum((influence - along @ links.T) * residuals, axis=0)
    variance = firms / (firms - 1) * (by_source @ by_source + by_unit @ by_unit)
    assert variance > default[0, 0]
    assert result.bse.iloc[0] ** 2 == pytest.approx(variance, 1e-9)
    assert result.df_resid == pytest.approx(1 / (share @ share) - 1)
    assert result.n_error_clusters == banks


def test_errors_by_group_network_need_no_list_of_pairs():
    data, _, _ = panel()
    groups = data.drop_duplicates("unit").set_index("unit")["five"]
    target, source = np.nonzero((groups.to_numpy()[:, None] == groups.to_numpy()) - np.eye(120))
    both = [
        spp.Network.from_groups(groups),
        spp.Network.from_edges(pd.DataFrame({"source": source, "target": target})),
    ]
    first, second = (
        spp.regress(STATIC, data, "unit", "period", {"net": net}, cov_type="network")
        for net in both
    )
    np.testing.assert_allclose(first.cov_params(), second.cov_params(), 1e-9)


def test_neighbourhoods_that_cover_most_units_are_refused_by_name():
    data, _, _ = panel()
    dense = network_of(sum(links_of("random", 120, np.random.default_rng(s)) for s in range(3)))
    fit = {"unit": "unit", "time": "period", "networks": {"net": dense}, "cov_type": "network"}
    with pytest.raises(spp.SpillpanelError, match=r"'net'.*radius=1"):
        spp.regress(STATIC, data, **fit)
    assert spp.regress(STATIC, data, **fit, radius=1).df_resid > 10


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cov_type": "network", "cov_network": "nett"}, "Did you mean 'net'"),
        ({"cov_type": "network", "radius": 0}, "radius"),
        ({"cov_type": "source", "cov_network": "net"}, "fewer sources than units"),
        ({"cov_type": "cluster", "radius": 2}, "radius= belongs to"),
        ({"cov_type": "driscoll-kraay", "method": "corrected"}, "instruments='pooled'"),
    ],
)
def test_bad_options_name_their_cause(options, words):
    with pytest.raises(spp.SpillpanelError, match=words):
        Design(units=100).model(np.random.default_rng(0)).fit(**options)


def test_few_sources_warn_of_their_degrees_of_freedom():
    with pytest.warns(spp.SpillpanelWarning, match="degrees of freedom"):
        Lenders(200, 8).model(np.random.default_rng(0)).fit(cov_type="source", diagnostics=False)
