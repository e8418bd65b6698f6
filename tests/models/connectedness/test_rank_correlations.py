"""Rank correlations from one group to another, against scipy."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

import spillpanel as spp

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 15))).add_prefix("s")
GROUPS = pd.Series(["banks", "firms", "states"] * 5, FRAME.columns)
FITS = {
    "base": spp.Connectedness(FRAME, 1, GROUPS).fit(),
    "reversed": spp.Connectedness(FRAME.iloc[:, ::-1], 3, GROUPS).fit(),
    "short": spp.Connectedness(FRAME[:200], 1, GROUPS).fit(),
}
RANKED = {
    "to_others": lambda block, back: block.mean(axis=0),
    "from_others": lambda block, back: block.mean(axis=1),
    "net": lambda block, back: block.mean(axis=0) - back.mean(axis=1),
    "pairwise": lambda block, back: block.melt()["value"].dropna(),
}


@pytest.mark.parametrize("measure", RANKED)
@pytest.mark.parametrize("to_group", ["firms", "banks", None])
def test_from_one_group_to_another(measure, to_group):
    senders = FRAME.columns[GROUPS == "banks"]
    receivers = FRAME.columns[to_group == GROUPS] if to_group else FRAME.columns

    def ranked(fit):
        table = fit.table.mask(np.eye(15, dtype=bool))
        return RANKED[measure](table.loc[receivers, senders], table.loc[senders, receivers])

    options = {"from_group": "banks", "to_group": to_group}
    found = spp.rank_correlations(FITS, measure, baseline="base", **options)
    assert list(found.index) == ["reversed", "short"]
    for key, row in found.iterrows():
        expected = spearmanr(ranked(FITS["base"]), ranked(FITS[key]))
        assert row.tolist() == pytest.approx([*expected, len(ranked(FITS[key]))], abs=1e-9)
    square = spp.rank_correlations(FITS, measure, **options)
    assert square.loc["base", "short"] == found.loc["short", "correlation"]


def test_other_groups_than_the_models():
    renamed = spp.rank_correlations(FITS, from_group="B", groups=GROUPS.str[0].str.upper())
    assert renamed.equals(spp.rank_correlations(FITS, from_group="banks"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"from_group": "bank"}, "banks"),
        ({"baseline": "long"}, "baseline"),
        ({"groups": GROUPS}, "needs from_group="),
        ({"from_group": 0, "groups": pd.Series(range(15), FRAME.columns)}, "3 series or more"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.rank_correlations(FITS, **options)
