"""RelationshipShocks against pyfixest's two-way regression, and on 30 million rows. Needs Linux."""

import warnings

from harness import measure, report, serve

import spillpanel as spp


def register(firms, periods, banks=300):
    data = spp.simulate.relationship_design(banks, periods, firms=firms).draw(0).data
    return data[["firm", "bank", "period", "dp", "dq"]].copy()


def spillpanel(firms=152_000, periods=1):
    data = register(firms, periods)

    def run():
        model = spp.RelationshipShocks.from_formula("dp + dq ~ 1", data, time="period")
        return model.fit().nobs

    return run


def pyfixest():
    from pyfixest import feols

    data = register(152_000, 1)
    return lambda: feols("dq ~ dp | firm + bank", data).coef().tolist()


def by_period(firms, periods):
    data = register(firms, 1)
    frames = (data.assign(period=period) for period in range(periods))
    return lambda: (
        spp.RelationshipShocks.from_periods("dp + dq ~ 1", frames, time="period").fit().nobs
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"spillpanel": spillpanel, "pyfixest": pyfixest, "one period at a time": by_period})
    ours, theirs = measure("spillpanel", repeats=5), measure("pyfixest", repeats=5)
    large = measure("spillpanel", repeats=1, firms=362_000, periods=18)
    measure("one period at a time", repeats=1, firms=362_000, periods=18)
    print(f"\n{ours.value:,} and {large.value:,} rows")
    report("Time of pyfixest over ours", theirs.seconds / ours.seconds, at_least=1.5)
    report("GB for the large register", large.megabytes / 1024, at_most=8)
    per_row = (large.seconds / large.value) / (ours.seconds / ours.value)
    print(f"Time per row, large over small: {per_row:.2f}")
