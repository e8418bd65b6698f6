"""Do both studies recover what the simulated economy plants? Argument: the number of seeds."""

import sys
import warnings

import pandas as pd
from credit_studies import STUDIES

import spillpanel as spp
from spillpanel.simulate import economy

FITS = [("coverage", "projection-b"), ("coverage", "levels"), ("subsidised", "levels")]


def recover(seeds, fits=FITS, **options):
    """A row for each seed and planted coefficient, and one for each seed and verdict."""
    estimates, verdicts = [], []
    for seed in seeds:
        simulated = economy(seed=seed, **options)
        for name, instruments in fits:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", spp.SpillpanelWarning)
                result, test = STUDIES[name](simulated, instruments)
            verdicts.append({"study": name, "instruments": instruments, "verdict": test.verdict})
            intervals = result.conf_int()
            for term, truth in simulated.planted[name].items():
                low, high = intervals.loc[term]
                covered = low <= truth <= high
                estimates.append((instruments, term, truth, result.params[term], covered))
    columns = ["instruments", "term", "planted", "estimate", "covered"]
    return pd.DataFrame(estimates, columns=columns), pd.DataFrame(verdicts)


def summarise(estimates):
    return estimates.groupby(["instruments", "term"], sort=False).agg(
        planted=("planted", "first"),
        mean=("estimate", "mean"),
        error_of_mean=("estimate", "sem"),
        coverage=("covered", "mean"),
    )


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 100)
    for strength in (1, 0):
        estimates, verdicts = recover(seeds, banks_to_zombies=strength, zombies_to_banks=strength)
        print(f"\nSimulated economies with strength {strength}, {len(seeds)} seeds")
        print(summarise(estimates).round(3).to_string())
        print(verdicts.value_counts().sort_index().to_string())
