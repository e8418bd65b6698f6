"""From simulated accounts to the two-panel table, against the large fit. Needs Linux."""

import warnings

from harness import measure, report, serve
from large_panel import fit, simulate


def large_fit():
    import spillpanel  # noqa: F401 (imports are not timed)

    frame, edges = simulate()
    return lambda: fit(frame, edges).nobs


def study(name, text_ids=False):
    from credit_studies import STUDIES

    import spillpanel as spp
    from spillpanel.simulate import economy

    simulated = economy(firms=130_000, banks=71, industries=570, years=10)
    if text_ids:
        for frame in (simulated.firms, simulated.loans):
            frame["firm"] = "ES" + frame["firm"].astype(str)

    def run():
        result, test = STUDIES[name](simulated)
        return [spp.regression_table(result).to_latex(), test.verdict]

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"large_fit": large_fit, "study": study})
    base = measure("large_fit")
    for name in ("coverage", "subsidised"):
        for text_ids in (False, True):
            found = measure("study", name=name, text_ids=text_ids)
            report("  time over the large fit's", found.seconds / base.seconds, at_most=3)
            report("  peak memory in GB", found.megabytes / 1024, at_most=2)
