import numpy as np
import pandas as pd
import pytest
from doubts import Doubt, may_warn

import spillpanel as spp
from spillpanel import simulate

SERIES = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 3)))


@may_warn(Doubt.WEAK, Doubt.FEW_EFFECTIVE_CLUSTERS)
@pytest.mark.parametrize(
    ("fit", "names"),
    [
        (lambda: simulate.two_group_design(200).draw(0).fit("gmm"), ["Possnig", "Arellano"]),
        (lambda: simulate.bank_industry_design().draw(0).fit()["banks"], ["(2022)", "(2025)"]),
        (lambda: simulate.spatial_factor_design().draw(0).fit(), ["Cui", "Kripfganz"]),
        (lambda: simulate.peer_design().draw(0).fit().remove_data(), ["Manta"]),
        (lambda: simulate.relationship_design().draw(0).model.fit_by(), ["De Jonghe"]),
        (lambda: spp.Connectedness(SERIES).fit(decomposition="cholesky"), ["(2009)"]),
        (lambda: spp.Connectedness(SERIES).rolling(100, 20, method="ridge"), ["(2012)", "Manta"]),
        (lambda: spp.Connectedness(SERIES).fit().frequency_bands(), ["(2012)", "Baruník"]),
    ],
)
def test_each_result_names_its_method_and_the_package(fit, names):
    citation = fit().cite()
    lines = str(citation).splitlines()
    assert all(name in line for name, line in zip([*names, spp.__version__], lines, strict=True))
    bibtex = citation.to_bibtex()
    assert bibtex.count("\n}") == bibtex.count("@") == len(lines)
    assert bibtex.count("{") == bibtex.count("}")
