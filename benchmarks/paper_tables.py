"""The simulation tables of Possnig, Rotarescu and Song (2022, 2025), beside ours, at 5%.

Usage: python benchmarks/paper_tables.py [--replications N] [--checkpoints FOLDER] [ROW ...]
Each row of a table is printed as Markdown when it is done. Without names, all rows run.
"""

import argparse
import warnings
from functools import partial
from itertools import product
from pathlib import Path

from spillpanel import SpillpanelWarning, simulate

SPILLOVER = "firms.netlag(banks.y, banks_to_firms)"
FITS = {
    "cluster": {"cov_type": "cluster", "diagnostics": False},
    "default": {"diagnostics": False},
}
SCENARIOS = {
    "zeros": {},
    "ones": {"own_lag": 1, "within": 1, "banks_to_firms": 1, "firms_to_banks": 1},
    "one-way": {"own_lag": 1, "banks_to_firms": 1},
}
# The papers' figures in thousandths, by density and then by number of periods.
PUBLISHED = {
    "size zeros 500": [55, 64, 66, 62, 74, 67],
    "size zeros 5000": [47, 53, 53, 45, 48, 50],
    "size ones 500": [59, 68, 62, 63, 69, 65],
    "size ones 5000": [50, 48, 49, 55, 50, 50],
    "size one-way 500": [65, 69, 70, 71, 69, 74],
    "size one-way 5000": [56, 50, 56, 47, 54, 54],
    "family-wise zeros 500": [65, 72, 69, 70, 71, 69],
    "family-wise zeros 5000": [47, 55, 52, 52, 47, 52],
    "family-wise one-way 500": [57, 60, 62, 60, 59, 66],
    "family-wise one-way 5000": [53, 50, 55, 54, 50, 50],
    "power zeros 500": [999, 1000, 638, 956, 433, 788],
    "power zeros 5000": [1000] * 6,
    "power ones 500": [1000, 1000, 276, 1000, 111, 993],
    "power ones 5000": [1000, 1000, 991, 1000, 709, 1000],
    "power one-way 500": [310, 897, 81, 330, 71, 261],
    "power one-way 5000": [666, 1000, 380, 990, 331, 977],
    "banks 50": [64, 63, 73, 70, 76, 77, 77, 76],
    "industries 50": [48, 53, 50, 52, 50, 50, 57, 51],
    "banks 100": [48, 57, 55, 67, 59, 61, 73, 76],
    "industries 100": [57, 57, 54, 54, 55, 52, 48, 54],
    "banks 200": [50, 54, 55, 53, 55, 56, 64, 64],
    "industries 200": [51, 50, 53, 48, 54, 55, 54, 49],
    "banks 500": [54, 50, 50, 54, 55, 51, 53, 53],
    "industries 500": [52, 55, 52, 48, 49, 51, 52, 55],
}


def false_finding(true_directions, result):
    return bool(set(result.direction_test().rejected) - set(true_directions))


def two_groups(kind, scenario, units, study):
    """Size and family-wise error, or power against 0.1 more, for 1, 5 and 9 links a node."""
    settings = SCENARIOS[scenario]
    null = settings.get("banks_to_firms", 0)
    real = [("banks", "firms")] * null
    statistics = {"false": partial(false_finding, real)}
    for links, periods in product((1, 5, 9), (5, 10)):
        truth = null + 0.1 * (kind == "power")
        changed = settings | {"banks_to_firms": truth}
        design = simulate.two_group_design(units, periods, degree=2 * links, **changed)
        found = study(design, truth={SPILLOVER: truth}, null=null, statistics=statistics)
        cells = {f"{kind} {scenario} {units}": found.to_frame()[kind]}
        if kind == "size" and scenario != "ones":
            cells[f"family-wise {scenario} {units}"] = found.statistics["mean"]
        yield cells


def banks_and_industries(banks, industries, study):
    for degree, periods in product((1, 5, 10, 50), (10, 20)):
        design = simulate.bank_industry_design(banks, industries, periods, degree=degree)
        truth = design.truth.filter(like=".y")
        size = study(design, truth=truth).to_frame()["size"]
        yield {f"{term.split('.')[0]} {banks}": size.xs(term, level="term") for term in truth.index}


ROWS = {
    **{
        f"{kind}-{scenario}-{units}": partial(two_groups, kind, scenario, units)
        for units, scenario, kind in product((500, 5000), SCENARIOS, ("size", "power"))
    },
    "size-zeros-50": partial(two_groups, "size", "zeros", 50),
    **{
        f"banks-{banks}": partial(banks_and_industries, banks, industries)
        for banks, industries in ((50, 500), (100, 500), (200, 1000), (500, 5000))
    },
}


def run_row(name, replications, folder):
    cells = []

    def study(design, **options):
        # Each cell has its own seed, so that the cells' simulation errors are independent.
        seed = 100 * list(ROWS).index(name) + len(cells)
        options["checkpoint"] = folder and folder / f"{name}-{len(cells)}.checkpoint"
        found = simulate.monte_carlo(design, FITS, replications, seed=seed, n_jobs=-1, **options)
        if found.n_failed:
            print(f"{name}, cell {len(cells) + 1}: {found.n_failed} fits failed")
        return found

    for cell in ROWS[name](study):
        cells.append(cell)
    for label in cells[0]:
        lines = {"paper": [value / 1000 for value in PUBLISHED.get(label, [])]}
        lines |= {fit: [cell[label].iloc[at] for cell in cells] for at, fit in enumerate(FITS)}
        for source, values in lines.items():
            if values:
                figures = " | ".join(f"{100 * value:.1f}" for value in values)
                print(f"| {label} | {source} | {figures} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--checkpoints", type=Path, help="a folder from which a run resumes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", SpillpanelWarning)
    for row in arguments.rows or ROWS:
        run_row(row, arguments.replications, arguments.checkpoints)
