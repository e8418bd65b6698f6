"""What a fit knows of its sample and its curves, also after ``remove_data()``."""

from dataclasses import dataclass

from spillpanel.models.relationship_shocks.register import IdColumns
from spillpanel.results.hypothesis import HypothesisTest


@dataclass(frozen=True)
class ShockFacts:
    """Lists of two are for demand and supply, except where marked."""

    columns: IdColumns
    rows: int
    lost: dict[str, int]
    n_firms: int
    n_banks: int
    periods: int
    partialled: list[str]
    clusters: list[int]  # within banks, then within firms
    effective: list[float]  # likewise
    labelling: str
    signs: list[float]
    textbook: bool  # whether the impacts have the signs of demand and supply
    gap_z: float
    shock_sd: list[float]
    two_way: HypothesisTest
    shock_cov: list[list[float]] | None = None  # fits stored by the first release lack it
