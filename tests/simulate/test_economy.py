"""The simulated economy, and the whole path from its raw accounts to the verdict."""

import pandas as pd
import pytest
from credit_recovery import FITS, recover, summarise

import spillpanel as spp
from spillpanel.simulate import economy

SMALL = {"firms": 3000, "industries": 30, "banks": 20}


def test_a_seed_fixes_the_economy():
    first, second = economy(**SMALL, seed=3), economy(**SMALL, seed=3)
    for name in ("firms", "banks", "loans"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name))
    assert not first.banks.equals(economy(**SMALL, seed=4).banks)


def test_sizes_are_skewed_and_firms_come_and_go():
    simulated = economy(**SMALL)
    firms, borrowers = simulated.firms, simulated.loans["bank"].value_counts()
    assert firms["assets"].mean() > 1.4 * firms["assets"].median()
    assert borrowers.max() > 5 * borrowers.median()
    assert set(simulated.loans["firm"]) == set(firms["firm"])
    years = firms.groupby("firm")["year"]
    assert (years.min() > 2005).sum() == (years.max() < 2014).sum() > 500
    last_row = firms["year"] == years.transform("max")
    assert not firms["fails_next_year"][~last_row].any()
    assert 0.7 < firms["fails_next_year"][last_row & (firms["year"] < 2014)].mean() < 0.9


def test_it_says_that_it_is_simulated():
    simulated = economy(**SMALL)
    assert repr(simulated).startswith("Simulated")
    assert simulated.banks["bank"].str.startswith("simulated").all()
    assert simulated.firms.attrs["source"] == "simulated"


def test_both_studies_recover_the_planted_coefficients():
    estimates, verdicts = recover(range(10), FITS[1:])
    found = summarise(estimates)
    assert (abs(found["mean"] - found["planted"]) < 3 * found["error_of_mean"]).all()
    assert (found["error_of_mean"] < 0.25 * abs(found["planted"])).all()
    assert estimates["covered"].mean() > 0.88
    assert verdicts["verdict"].str.contains("<->").mean() >= 0.7


def test_no_feedback_is_found_where_none_is_planted():
    estimates, verdicts = recover(range(6), FITS[::2], banks_to_zombies=0, zombies_to_banks=0)
    assert (estimates.groupby("term")["planted"].first() == 0).sum() == 5
    assert not verdicts["verdict"].str.contains("<->").any()
    assert verdicts["verdict"].str.startswith("no spillover").mean() > 0.8


def test_refusals_and_doubts():
    for options in ({"firms": 50}, {"turnover": 4}, {"banks_to_zombies": "high"}, {"years": 0}):
        with pytest.raises(spp.SpillpanelError, match=next(iter(options))):
            economy(**options)
    with pytest.warns(spp.SpillpanelWarning, match="hold only roughly"):
        economy(firms=200, industries=20, banks=5)
