"""From firm accounts and bank links to a spillover system."""

from spillpanel.credit.firms import Firms
from spillpanel.credit.gaps import Repair, balance, fill_gaps
from spillpanel.credit.over_time import plot_over_time
from spillpanel.credit.robustness import RobustnessGrid, robustness_grid
from spillpanel.credit.tables import correlation_table, summary_table

__all__ = [
    "Firms",
    "Repair",
    "RobustnessGrid",
    "balance",
    "correlation_table",
    "fill_gaps",
    "plot_over_time",
    "robustness_grid",
    "summary_table",
]
