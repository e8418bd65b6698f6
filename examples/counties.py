"""Does a county's income follow its neighbours' income, within its state and across state lines?"""

import spillpanel as spp

counties = spp.datasets.load("counties")
model = spp.NetworkPanel.from_formula(
    "income ~ lag(income) + netlag(income, in_state) + netlag(income, cross_state)"
    " + cluster_time(state)",
    counties.data,
    unit="county",
    time="year",
    networks=counties.networks,
)
# This fit warns that linked counties share shocks, and names the errors that allow for it.
default = model.fit()
result = model.fit(cov_type="network")
print(result.summary(), end="\n\n")
print(result.wald_test("netlag(income, in_state) = netlag(income, cross_state)"), end="\n\n")
print(spp.regression_table({"Default": default, "Repaired": result}, caption="County income"))
