"""The settings of a pool study. The defaults are those of Porth (2011)."""

from typing import Annotated, Literal

from pydantic import Field

from .._common.options import Count, NonNegative, Probability, Share
from .group import Group, Names, Reading, Section, Seed


class Claims(Reading):
    """Which column of a claims table holds what."""

    region: Names = ()  # by default `region`, or else `state`
    crop: str | None = None  # by default `crop`, where the table has it
    year: Names = Field(default=("year",), min_length=1)
    liability: str = "liability"
    indemnity: str = "indemnity"


class Pool(Section):
    """The simulation, the layers, their prices, and what is ceded."""

    years: Count = 30
    paths: Annotated[int, Field(ge=100)] = 5000
    interest: Annotated[float, Field(gt=-1, le=1)] = 0.03
    layer_width: Share = 0.1
    layer_share: Share = 0.1
    premium_loading: NonNegative = 0.0
    brokerage: Probability = 0.35
    group_brokerage: Probability = 0.25
    selective_brokerage: Probability = 0.3
    initial_surplus: NonNegative = 1.0
    initial_reserve: NonNegative = 0.0
    catastrophe_chance: Probability = 1 / 30
    catastrophe_loss: Probability = 0.25
    catastrophe_priced: bool = True
    ceded: Probability = 0.2
    retained: Probability = 0.5
    retained_tolerance: Probability = 0.01
    search: Literal["gradient", "genetic"] = "gradient"
    regions: Count = 20
    seasons: Literal["observed", "simulated"] = "observed"


class PoolSettings(Group):
    data: Claims = Claims()
    pool: Pool = Pool()
    seed: Seed = 0
