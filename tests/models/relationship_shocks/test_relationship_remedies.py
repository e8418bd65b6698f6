"""Each remedy that a warning of RelationshipShocks names, on a design that raises the warning."""

import numpy as np
import pytest
from remedy_cases import Remedy, assert_helps, heard

import spillpanel as spp

IMPACT = np.array([[2, -1], [1, 3]])
CLEAR = {"firms": 2000, "impact": IMPACT, "within_firm": (4, 0.5), "within_pair": (1, 1)}


def register(banks, periods, seed=0, **options):
    return spp.simulate.relationship_design(banks, periods, **CLEAR | options).draw(seed).data


def model(data):
    return spp.RelationshipShocks.from_formula("dp + dq ~ 1", data, "firm", "bank", "period")


def scarcity(result):
    return 1 / result.effective_clusters.min()


@pytest.mark.parametrize(("banks", "warned"), [(40, True), (70, True), (100, True), (150, False)])
def test_fewer_than_100_effective_clusters_warn(banks, warned):
    result, messages = heard(model(register(banks, 1)).fit)
    assert any("few effective clusters" in message for message in messages) == warned
    assert bool(result.t_test("A11 = 2").warnings) == warned


def few_banks():
    flawed, repaired = (model(register(banks, 1)).fit for banks in (40, 150))
    return Remedy("few effective", "Add banks", flawed, repaired, scarcity)


def few_banks_in_several_periods():
    built = model(register(25, 6))
    return Remedy(
        "few effective", "'agent_time'", built.fit, lambda: built.fit("agent_time"), scarcity
    )


def small_gap():
    data = register(150, 12, within_firm=(1.4, 1))
    flawed, repaired = (model(rows).fit for rows in (data.query("period == 0"), data))
    return Remedy(
        "gap is small", "Pool more periods", flawed, repaired, lambda r: r.bse.iloc[:4].max()
    )


def test_the_unit_free_labelling_undoes_a_swap():
    """No labelling has the textbook's signs here, so the warning stays."""
    built = model(register(150, 1, impact=[[0.01, -0.01], [100, -20]]))
    swapped, messages = heard(built.fit)
    assert any("labelling='unit-free'" in message for message in messages)
    assert swapped.params["A21"] < 50
    result, _ = heard(lambda: built.fit(labelling="unit-free"))
    assert result.params["A21"] == pytest.approx(100, rel=0.1)


def papers_two_way_test():
    """The harm is the share of rejections where fixed effects are right."""
    options = {"firms": 600, "bank_sizes": "zipf", "two_way": True}
    models = [model(register(40, 2, seed, **options)) for seed in range(10)]

    def rejections(method):
        return lambda: [m.two_way_test(method, draws=19).pvalue <= 0.05 for m in models]

    advice = "method='bootstrap'"
    return Remedy(
        "rejects too often", advice, rejections("paper"), rejections("bootstrap"), np.mean
    )


@pytest.mark.parametrize(
    "case", [few_banks, few_banks_in_several_periods, small_gap, papers_two_way_test]
)
def test_the_remedy_helps(case):
    assert_helps(case())
