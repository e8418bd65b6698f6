"""Both studies, from the raw accounts of a simulated economy to the fitted system."""

import spillpanel as spp
from spillpanel import credit

FIRM_MEANS = " + lag(growth) + lag(roa)"


def coverage_study(economy, instruments="projection-b"):
    """The 2022 design: provisions, and zombies by their coverage. Returns a fit and its test."""
    firms = credit.Firms(economy.firms, economy.loans).classify("coverage")
    industries = firms.by_industry(
        "zombie", weights="assets", totals=["sales", "fixed_assets"], herfindahl="sales"
    )
    banks = economy.banks.eval("weakness = provisions / gross_loans").set_index(["bank", "year"])
    formulas = {
        "banks": "weakness ~ lag(weakness) + netlag(industries.zombie, borrowers)",
        "industries": "zombie ~ lag(zombie) + netlag(banks.weakness, lenders) + lag(herfindahl)"
        " + lag(diff(log(total_sales))) + lag(I(total_fixed_assets / total_sales))",
    }
    data = {"banks": banks, "industries": industries}
    networks = firms.exposure_networks(25)
    result = spp.SpilloverSystem.from_formulas(formulas, data, networks).fit(instruments)
    return result, result.direction_test()


def subsidised_study(economy, instruments="levels"):
    """The 2025 design: capital, and zombies by their subsidy. Returns a fit and its test."""
    firms = credit.Firms(economy.firms, economy.loans)
    firms = firms.classify("subsidised", exits="fails_next_year", no_benchmark="economy")
    firms = firms.assign(growth="diff(log(sales))", roa="net_income / assets")
    industries = firms.by_industry(["zombie", "growth", "roa"], herfindahl="sales")
    banks = firms.by_bank(
        ["exiting", "staying", "distressed", "growth", "roa"],
        accounts=economy.banks.eval("capital = equity / assets"),
    )
    formulas = {
        "industries": "zombie ~ netlag(banks.capital, lenders) + lag(herfindahl)" + FIRM_MEANS,
        "banks": "log(capital) ~ lag(exiting) + lag(staying) + lag(distressed)" + FIRM_MEANS,
    }
    data, networks = (
        {"banks": banks, "industries": industries},
        {"lenders": firms.two_hop_network()},
    )
    result = spp.SpilloverSystem.from_formulas(formulas, data, networks).fit(instruments)
    terms = {
        "banks -> industries": "netlag(banks.capital, lenders)",
        "industries -> banks": ["lag(exiting)", "lag(staying)"],
    }
    return result, result.direction_test(terms=terms)


STUDIES = {"coverage": coverage_study, "subsidised": subsidised_study}
