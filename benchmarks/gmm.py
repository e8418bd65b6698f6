"""Difference and system GMM against pydynpd, and how system GMM scales. Needs Linux.

pydynpd needs numpy below 2.4, so give the Python of an environment that holds it:
python benchmarks/gmm.py PYTHON
"""

import contextlib
import io
import sys
import warnings

import numpy as np
from harness import measure, report, serve
from large_panel import simulate

SHAPE = {"units": 20_000, "periods": 10}


COMMANDS = {
    "network panel": "y L1.y x1 x2 | gmm(y, 2:.) gmm(x1 x2, 1:.) | nolevel fod",
    "system": "y L1.y x1 x2 | gmm(y, 2:.) gmm(x1, 1:.) iv(x2) | timedumm",
}
FORMULA = "y ~ lag(y) + x1 + x2"


def panel(units):
    return simulate(units, SHAPE["periods"])[0][["unit", "year", "y", "x1", "x2"]]


def spillpanel(case, units=SHAPE["units"]):
    import spillpanel as spp

    frame = panel(units)

    def run():
        if case == "system":
            listed = "gmm(y, 2) + gmm(x1, 1) + iv(x2)"
            model = spp.DynamicPanel.from_formula(
                FORMULA, frame, "unit", "year", instruments=listed
            )
            result = model.fit(system=True)
        else:
            model = spp.NetworkPanel.from_formula(
                FORMULA, frame, "unit", "year", time_effects=False
            )
            result = model.fit("gmm")
        return [*result.params[-3:], *result.bse[-3:], result.serial_correlation_test(2).statistic]

    return run


def pydynpd(case):
    from pydynpd import regression

    frame = panel(SHAPE["units"])

    def run():
        with contextlib.redirect_stdout(io.StringIO()):
            model = regression.abond(COMMANDS[case], frame, ["unit", "year"]).models[0]
        table = model.regression_table[:3]
        return [*table.coefficient, *table.std_err, float(model.AR_list[1].AR)]

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"spillpanel": spillpanel, "pydynpd": pydynpd})
    ratios = {}
    for name in COMMANDS:
        ours = measure("spillpanel", case=name)
        theirs = measure("pydynpd", repeats=1, python=sys.argv[1], case=name)
        np.testing.assert_allclose(ours.value, theirs.value, rtol=1e-6)
        ratios[name] = theirs.seconds / ours.seconds
    small, large = (measure("spillpanel", 2, case="system", units=n) for n in (100_000, 1_000_000))
    print()
    report("Time of pydynpd over NetworkPanel's gmm", ratios["network panel"], at_least=20)
    report("Time of pydynpd over two-step system GMM", ratios["system"], at_least=70)
    report("GB for a million units", large.megabytes / 1024, at_most=4)
    report("Time for ten times the units", large.seconds / small.seconds, at_most=12)
