"""Two-step GMM against pydynpd, and the cost of the summary's diagnostics. Needs Linux.

pydynpd needs numpy below 2.4, so give the Python of an environment that holds it:
python benchmarks/gmm.py PYTHON
"""

import contextlib
import io
import sys
import warnings

import numpy as np
from harness import measure, report, serve
from large_panel import fit, simulate

SHAPE = {"units": 20_000, "periods": 10}


def spillpanel():
    import spillpanel as spp

    frame = simulate(**SHAPE)[0]

    def run():
        formula = "y ~ lag(y) + x1 + x2"
        model = spp.NetworkPanel.from_formula(formula, frame, "unit", "year", time_effects=False)
        result = model.fit("gmm")
        return [*result.params, *result.bse, result.serial_correlation_test(2).statistic]

    return run


def pydynpd():
    from pydynpd import regression

    frame = simulate(**SHAPE)[0]

    def run():
        command = "y L1.y x1 x2 | gmm(y, 2:.) gmm(x1 x2, 1:.) | nolevel fod"
        with contextlib.redirect_stdout(io.StringIO()):
            model = regression.abond(command, frame, ["unit", "year"]).models[0]
        table = model.regression_table
        return [*table.coefficient, *table.std_err, float(model.AR_list[1].AR)]

    return run


def large_fit(diagnostics, instruments="projection-b"):
    import spillpanel  # noqa: F401 (imports are not timed)

    frame, edges = simulate()
    return lambda: str(fit(frame, edges, instruments=instruments, diagnostics=diagnostics))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"spillpanel": spillpanel, "pydynpd": pydynpd, "large fit": large_fit})
    ours, theirs = measure("spillpanel"), measure("pydynpd", repeats=1, python=sys.argv[1])
    np.testing.assert_allclose(ours.value, theirs.value, rtol=1e-6)
    costs = {}
    for kind in ("projection-b", "levels"):
        bare, full = (
            measure("large fit", 5, diagnostics=d, instruments=kind) for d in (False, True)
        )
        costs[kind] = full.seconds / bare.seconds
    print()
    report("Time of pydynpd over ours", theirs.seconds / ours.seconds, at_least=20)
    for kind, cost in costs.items():
        report(f"Time with diagnostics over without, {kind}", cost, at_most=1.5)
