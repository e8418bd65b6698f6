"""The words in which summaries and tables describe a fit with common factors."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from spillpanel.linear.summary import Description
from spillpanel.models.spatial_factor.options import FitOptions
from spillpanel.report.layout import simple_layout
from spillpanel.results.facts import Facts
from spillpanel.results.summary import fixed

_EIGENVALUES_SHOWN = 6


class Spectrum(NamedTuple):
    """The leading eigenvalues' shares of their sum, and how many were taken as factors."""

    shares: list[float]
    n_factors: int


class FactorFacts(NamedTuple):
    """``variances`` are those of the errors' factors and of the rest, after a second stage."""

    slopes: int
    last_lag: int
    n_factors: dict[str, int]
    spectra: dict[str, Spectrum]
    variances: tuple[float, float] | None
    bridged: list[str]


def describe(facts: Facts, options: FitOptions) -> Description:
    own = facts.own
    instruments = facts.instruments
    lags = f"lags 0 to {own.last_lag}" if own.last_lag else "no lags"
    if facts.sample.networks and options.spatial_order:
        lags += ", with spatial lags"
    rows = [
        ("Estimator", _estimator(options)),
        ("Instrumented", ", ".join(instruments.endogenous) or "none"),
        ("Instruments", f"{instruments.count:,} ({lags})"),
        ("Made from", ", ".join(instruments.outside)),
    ]
    table_rows: dict[str, Any] = {
        "Estimator": _estimator(options),
        "Number of instruments": instruments.count,
    }
    for part, count in own.n_factors.items():
        rows.append((f"Factors of {part}", f"{count} ({_rule(options, part)})"))
        table_rows[f"Factors of {part}"] = count
    if own.variances:
        common, rest = own.variances
        share = common / (common + rest)
        spreads = f"sigma_f {common**0.5:.4g}, sigma_e {rest**0.5:.4g}"
        rows.append(("Factors' share", f"{share:.1%} of the errors ({spreads})"))
        table_rows["Factors' share"] = fixed(share, 3)
    shown = min(_EIGENVALUES_SHOWN, *(len(each.shares) for each in own.spectra.values()))
    eigenvalues = simple_layout(
        ["Eigenvalues (% of variance)", *map(str, range(1, shown + 1))],
        (
            [name, *(fixed(100 * s, 1) for s in each.shares[:shown])]
            for name, each in own.spectra.items()
        ),
    )
    remarks = list(_remarks(facts, options))
    return Description(
        "Spatial panel with common factors",
        rows,
        table_rows,
        remarks,
        [eigenvalues],
        shows_fit=False,
    )


def missing_j_test(facts: Facts) -> str:
    if not facts.own.variances:
        cause = "it belongs to the second stage, which the default fit has and this one has not."
    elif facts.instruments.count > facts.own.slopes:
        cause = "there are too few units or clusters for so many instruments. Use fewer."
    else:
        cause = "the model is exactly identified. Raise instrument_lags= for more instruments."
    return f"There is no J test: {cause}"


def _remarks(facts: Facts, options: FitOptions) -> Iterator[str]:
    panel = facts.sample.panel
    assert panel is not None
    if not facts.tests:
        yield missing_j_test(facts)
    if facts.sample.networks:
        yield (
            "A wrong network can look right here: networks relabelled at random often give a "
            "significant spatial coefficient too, and pass the J test. Run placebo() before you "
            "credit this network."
        )
    if any(_is_ruled(options, part) for part in facts.own.n_factors):
        yield (
            "The rule that counts factors can miss weak ones, above all with few periods, and "
            "tests then reject too often. Check the eigenvalues, and set the counts with "
            "instrument_factors= and error_factors=."
        )
    if facts.own.variances and panel.units <= 100:
        yield (
            "In simulations with 50 units and 50 periods, 5% tests reject about 10% of the time "
            "with Stata's weight, and about 7% with the paper's."
        )
    if panel.holes:
        yield "The factors come from the EM algorithm. Holes are taken to be random."
    if facts.own.bridged:
        yield (
            f"In {', '.join(facts.own.bridged)}, a neighbour with a gap counts with its fitted "
            "value from its own mean and the common factors."
        )


def _estimator(options: FitOptions) -> str:
    if options.mean_group:
        return "mean group"
    weight = {"stata": "Stata's weight", "paper": "paper's weight"}[options.weight]
    return "first stage" if options.steps == 1 else f"two stages, {weight}"


def _is_ruled(options: FitOptions, part: str) -> bool:
    given = options.error_factors if part == "errors" else options.instrument_factors
    return given is None and options.max_factors > 0


def _rule(options: FitOptions, part: str) -> str:
    rule = "fixed"
    if _is_ruled(options, part):
        name = options.criterion
        rule = "eigenvalue ratio" if name == "ratio" else f"Bai and Ng's {name.upper()}"
        rule += f", at most {options.max_factors}"
    return f"{rule}, standardised" if part == "instruments" and options.standardize else rule
