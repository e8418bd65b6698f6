"""Measure how outcomes spread through networks.

Only the names in ``__all__`` are public.
"""

from spillpanel import _compat as _compat
from spillpanel import credit, datasets, simulate
from spillpanel.data.panel import Panel
from spillpanel.dynamics.impacts import Impacts
from spillpanel.dynamics.impulse import ImpulseResponse
from spillpanel.errors import SpillpanelError, SpillpanelWarning
from spillpanel.formula.plain import lag, netlag, netmean
from spillpanel.io.files import read_table
from spillpanel.linear.descriptives import Descriptives
from spillpanel.linear.first_stage import FirstStage
from spillpanel.linear.sensitivity import Sensitivity
from spillpanel.models.connectedness.comparison import SpilloversByKey, rank_correlations
from spillpanel.models.connectedness.factors import CommonFactors
from spillpanel.models.connectedness.model import Connectedness
from spillpanel.models.connectedness.results import ConnectednessResults
from spillpanel.models.connectedness.rolling import RollingConnectedness
from spillpanel.models.connectedness.spillovers import Spillovers
from spillpanel.models.connectedness.time_varying_results import TimeVaryingConnectedness
from spillpanel.models.dynamic_panel.model import DynamicPanel
from spillpanel.models.dynamic_panel.results import DynamicPanelResults
from spillpanel.models.network_panel.direction import DirectionTest
from spillpanel.models.network_panel.model import NetworkPanel
from spillpanel.models.network_panel.results import NetworkPanelResults
from spillpanel.models.network_panel.system import SpilloverSystem
from spillpanel.models.network_panel.system_results import SpilloverSystemResults
from spillpanel.models.peer_effects.model import PeerEffects
from spillpanel.models.peer_effects.results import PeerEffectsResults
from spillpanel.models.regression.horizons import ResultsByHorizon, regress_by_horizon
from spillpanel.models.regression.model import regress
from spillpanel.models.regression.projections import LocalProjections, local_projections
from spillpanel.models.regression.results import RegressionResults
from spillpanel.models.regression.several import ResultsByFormula, fit_many
from spillpanel.models.relationship_shocks.by_group import ShocksByGroup
from spillpanel.models.relationship_shocks.model import RelationshipShocks
from spillpanel.models.relationship_shocks.preparation import PreparedRegister
from spillpanel.models.relationship_shocks.results import RelationshipShocksResults
from spillpanel.models.spatial_factor.model import SpatialFactorPanel
from spillpanel.models.spatial_factor.results import SpatialFactorPanelResults
from spillpanel.models.spatial_likelihood.model import SpatialPanel
from spillpanel.models.spatial_likelihood.results import SpatialPanelResults
from spillpanel.networks.network import Network
from spillpanel.placebo.outcome import PlaceboTest
from spillpanel.report.layout import Raw
from spillpanel.report.plots.coefficients import plot_coefficients
from spillpanel.report.plots.degrees import plot_degrees
from spillpanel.report.plots.graph import plot_network
from spillpanel.report.regression import regression_table
from spillpanel.report.table import Table
from spillpanel.results.base import Results
from spillpanel.results.citation import Citation
from spillpanel.results.confidence_set import ConfidenceSet
from spillpanel.results.hypothesis import HypothesisTest
from spillpanel.results.summary import Summary

__version__ = "0.2.0"

__all__ = [
    "Citation",
    "CommonFactors",
    "ConfidenceSet",
    "Connectedness",
    "ConnectednessResults",
    "Descriptives",
    "DirectionTest",
    "DynamicPanel",
    "DynamicPanelResults",
    "FirstStage",
    "HypothesisTest",
    "Impacts",
    "ImpulseResponse",
    "LocalProjections",
    "Network",
    "NetworkPanel",
    "NetworkPanelResults",
    "Panel",
    "PeerEffects",
    "PeerEffectsResults",
    "PlaceboTest",
    "PreparedRegister",
    "Raw",
    "RegressionResults",
    "RelationshipShocks",
    "RelationshipShocksResults",
    "Results",
    "ResultsByFormula",
    "ResultsByHorizon",
    "RollingConnectedness",
    "Sensitivity",
    "ShocksByGroup",
    "SpatialFactorPanel",
    "SpatialFactorPanelResults",
    "SpatialPanel",
    "SpatialPanelResults",
    "SpilloverSystem",
    "SpilloverSystemResults",
    "Spillovers",
    "SpilloversByKey",
    "SpillpanelError",
    "SpillpanelWarning",
    "Summary",
    "Table",
    "TimeVaryingConnectedness",
    "credit",
    "datasets",
    "fit_many",
    "lag",
    "local_projections",
    "netlag",
    "netmean",
    "plot_coefficients",
    "plot_degrees",
    "plot_network",
    "rank_correlations",
    "read_table",
    "regress",
    "regress_by_horizon",
    "regression_table",
    "simulate",
]
