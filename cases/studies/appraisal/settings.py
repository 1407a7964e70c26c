"""The keys of a study file with kind = "appraisal"."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ...network.settings import GeneratorOutages, SheddingRule, TabledContingencies
from ...network.unmodelled import Purpose
from ...projects import options as shared
from ...projects.catalogue import Flexibility, Reinforcement, ScheduledStorage, ShiftableDemand
from ...projects.sites import AtBus, OnCorridor
from ...sections import Name, Names, NonNegative, Positive, Section, Share
from ...time.axis import Block
from ...time.profiles import ProfileSettings
from ...time.supply import SystemChanges
from ..secure_operation import OverloadPrice
from ..settings import StudySettings, TimeLimit


class YearProfiles(ProfileSettings):
    block_steps: int | None = Field(
        default=None,
        ge=1,
        description="Cut the year into blocks of this length, each of which balances alone. Default: unbroken time",
    )


class Security(GeneratorOutages, SheddingRule, TabledContingencies):
    pass


class Prices(OverloadPrice):
    load_curtailment: Positive | None = Field(
        default=None, description="Per MWh of lost load. Default: 10,000, or more if a unit costs over half of that"
    )
    co2_per_t: NonNegative = Field(default=0.0, description="Times a generator's co2_t_per_mwh, it adds to its price")


class Economics(Section):
    discount_rate: float = Field(default=0.04, ge=0, lt=1, description="A share, such as 0.04 for 4% a year")
    years: int = Field(default=25, ge=1, le=1000, description="For how long the projects save, and cost upkeep")


class Scenario(SystemChanges):
    name: Name = Field(description="Its name")
    probability: Share | None = Field(default=None, description="Default: all are equally likely")
    table: str | None = Field(default=None, description="Its own profile table. Default: profiles.table")
    sheet: str | None = Field(default=None, description="Its own sheet. Default: profiles.sheet")
    load_scale: NonNegative | None = Field(default=None, description="Factor on all load")
    co2_per_t: NonNegative | None = Field(default=None, description="Its own price of CO2")
    load_curtailment: Positive | None = Field(default=None, description="Its own price of load shed")


class Costed(shared.OptionEntry):
    capital_cost: NonNegative = Field(default=0.0, description="Paid at the start of the first year")
    upkeep_per_year: NonNegative = Field(default=0.0, description="Paid at the end of each year")
    in_reference: bool = Field(default=False, description="Whether the reference grid has it")


class CircuitOption(shared.CircuitOption, Costed):
    pass


class DcLineOption(shared.DcLineOption, Costed):
    pass


class PhaseShifterOption(shared.PhaseShifterOption, Costed):
    pass


class ReinforcementOption(Reinforcement, OnCorridor, Costed):
    type: Literal["reinforcement"]


class StorageOption(ScheduledStorage, AtBus, Costed):
    type: Literal["storage"]


class FlexibilityOption(Flexibility, AtBus, Costed):
    type: Literal["flexibility"]
    activation_cost: NonNegative = Field(description="Per MWh by which it lowers or raises its bus's load")


class ShiftableDemandOption(ShiftableDemand, AtBus, Costed):
    type: Literal["shiftable-demand"]


AnyOption = (
    CircuitOption
    | ReinforcementOption
    | PhaseShifterOption
    | DcLineOption
    | StorageOption
    | FlexibilityOption
    | ShiftableDemandOption
)


class BlockTimeLimit(TimeLimit):
    time_limit_s: Positive | None = Field(default=None, description="Most seconds for one coalition in one block")


class AppraisalSettings(StudySettings):
    kind: Literal["appraisal"] = Field(description="The study kind")
    profiles: YearProfiles = YearProfiles()
    blocks: list[Block] = []
    security: Security = Security()
    prices: Prices = Prices()
    economics: Economics = Economics()
    scenarios: list[Scenario] = []
    options: list[Annotated[AnyOption, Field(discriminator="type")]] = []
    option_table: str | None = Field(default=None, description="A CSV file or workbook of further options, a row each")
    groups: dict[Name, Names] = Field(default={}, description="Options that play as one")
    solve: BlockTimeLimit = BlockTimeLimit()

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        return Purpose(is_ac=False, over_time=True, grows=True)
