"""One small fit of each model family with coefficients."""

import functools

import cases
import pytest

import spillpanel as spp

FAMILIES = ["panel", "system", "factors", "peers", "shocks", "regress", "gmm"]


@functools.cache
def fitted(family):
    if family == "panel":
        with pytest.warns(spp.SpillpanelWarning, match="The instruments are weak"):
            return cases.simulate(seed=1).fit()
    if family == "system":
        flights = spp.datasets.load("flights")
        groups = flights.data.groupby("group")
        panels = {name + "s": spp.Panel(rows, "unit", "month") for name, rows in groups}
        formula = "arr_delay ~ lag(arr_delay) + netlag({}.arr_delay, {})"
        formulas = {
            "planes": formula.format("airports", "serves"),
            "airports": formula.format("planes", "hosts"),
        }
        return spp.SpilloverSystem.from_formulas(formulas, panels, flights.networks).fit()
    if family == "gmm":
        case = cases.simulate(seed=1)
        formula = "y ~ lag(y) + netlag(y, net) + x"
        networks = {"net": spp.Network.from_edges(case.edges, weight="weight")}
        model = spp.DynamicPanel.from_formula(formula, case.data, "id", "t", networks)
        return model.fit(diagnostics=False)
    if family == "factors":
        return spp.simulate.spatial_factor_design().draw(seed=0).fit()
    if family == "shocks":
        register = spp.simulate.relationship_design(banks=30, periods=3).draw(seed=0).data
        with pytest.warns(spp.SpillpanelWarning, match="There are few effective clusters"):
            return spp.RelationshipShocks.from_formula(
                "dp + dq ~ 1", register, firm="firm", bank="bank", time="period"
            ).fit()
    columbus = spp.datasets.load("columbus")
    if family == "regress":
        return spp.regress("CRIME ~ INC + HOVAL", columbus.data)
    return spp.PeerEffects.from_formula(
        "CRIME ~ INC + HOVAL + netmean(CRIME, border)",
        columbus.data,
        unit="id",
        networks=columbus.networks,
    ).fit()
