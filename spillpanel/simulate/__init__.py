"""Simulated data with a known truth, and Monte Carlo studies on them."""

from spillpanel.simulate.design import Design, Sample
from spillpanel.simulate.economy_accounts import Economy, economy
from spillpanel.simulate.experiments import monte_carlo
from spillpanel.simulate.fitted import fitted_design
from spillpanel.simulate.graphs import random_network
from spillpanel.simulate.outcome import MonteCarloResults
from spillpanel.simulate.panels import bank_industry_design, network_design, two_group_design
from spillpanel.simulate.peers import peer_design
from spillpanel.simulate.power import PowerAnalysis, power_analysis
from spillpanel.simulate.relationships import relationship_design
from spillpanel.simulate.spatial_factor import spatial_factor_design

__all__ = [
    "Design",
    "Economy",
    "MonteCarloResults",
    "PowerAnalysis",
    "Sample",
    "bank_industry_design",
    "economy",
    "fitted_design",
    "monte_carlo",
    "network_design",
    "peer_design",
    "power_analysis",
    "random_network",
    "relationship_design",
    "spatial_factor_design",
    "two_group_design",
]
