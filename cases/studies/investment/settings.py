"""The keys of a study file with kind = "investment"."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field

from ...network.settings import GeneratorOutages, TabledContingencies
from ...network.unmodelled import Purpose
from ...projects.catalogue import Compensator, Flexibility, FlexibilityTerms, Reinforcement
from ...projects.options import CircuitOption, DcLineOption, OptionEntry, PhaseShifterOption
from ...projects.sites import AtBus, OnCorridor
from ...sections import BusName, Name, Names, NonNegative, Positive, Section
from ..settings import CoalitionSettings


class ScenarioSettings(Section):
    renewable_factors: Annotated[list[NonNegative], Field(min_length=1)] | None = Field(
        default=None,
        description="Renewable output as a share of capacity, one per scenario. Default: one scenario at 1",
    )
    probabilities: list[NonNegative] | None = Field(default=None, description="One per scenario. Default: all equal")
    weigh_curtailment: bool = Field(
        default=False,
        description="Weight each scenario's curtailment by its probability, as its cost always is. "
        "Required if the probabilities differ",
    )
    table: str | None = Field(default=None, description="A CSV file or workbook with a row for each scenario")
    sheet: str | None = Field(default=None, description='Its sheet. Default: "scenarios", or the only one')
    renewable_column: str | None = Field(
        default=None,
        description="The column of renewable factors in a table of another layout, whose others are ignored",
    )


class SecuritySettings(GeneratorOutages, TabledContingencies):
    unsecurable: Literal["stop", "skip"] = Field(
        default="stop", description="What to do with an outage that no shedding secures without options"
    )
    redispatch_limit_mw: NonNegative | None = Field(
        default=None, description="How far each generator may move after an outage; 0 is preventive. Default: no limit"
    )
    voltage_margin_pu: NonNegative = Field(default=0.0, description="How far the voltage band widens after an outage")
    normal_weight: NonNegative | None = Field(
        default=None,
        description="Weight of the intact grid in the cost. Default: the time that the outages leave, "
        "or 1 if generation has no price in them or the study gives their weight",
    )
    normal_state: Literal["per-scenario", "first-scenario"] = Field(
        default="per-scenario", description="An intact state for each scenario, or only for the first"
    )
    price_corrective_generation: bool = Field(default=True, description="Count generation cost in outage states")


class Prices(Section):
    load_curtailment: Positive | None = Field(
        default=None, description="Per MWh of load shed. Default: the network's, or 10,000, or more if a unit is dear"
    )
    renewable_curtailment: NonNegative = Field(default=0.0, description="Per MWh of renewable output spilled")


class PricedOption(OptionEntry):
    cost: NonNegative = Field(default=0.0, description="Per MVA or MW that is bought, and hour")


class ReinforcementOption(Reinforcement, OnCorridor, PricedOption):
    type: Literal["reinforcement"]


class FlexibilityOption(Flexibility, AtBus, PricedOption):
    type: Literal["flexibility"]


class CompensatorOption(Compensator, AtBus, OptionEntry):
    type: Literal["compensator"]


AnyOption = (
    ReinforcementOption | FlexibilityOption | CircuitOption | DcLineOption | PhaseShifterOption | CompensatorOption
)


class ExistingFlexibility(FlexibilityTerms):
    bus: BusName = Field(description="Where it stands")
    capacity_mw: NonNegative = Field(description="Capacity that every coalition has")


class InvestmentSettings(CoalitionSettings):
    kind: Literal["investment"] = Field(description="The study kind")
    model: Literal["ac", "dc"] = Field(default="ac", description="The power flow equations")
    objective: Literal["curtailment", "cost"] = Field(description="What each coalition minimises")
    metric: Literal["objective", "worst-bus", "worst-state"] = Field(
        default="objective", description="What is shared out"
    )
    scenarios: ScenarioSettings = ScenarioSettings()
    security: SecuritySettings = SecuritySettings()
    prices: Prices = Prices()
    options: list[Annotated[AnyOption, Field(discriminator="type")]] = []
    groups: dict[Name, Names] = Field(default={}, description="Options that play as one")
    existing_flexibility: list[ExistingFlexibility] = []

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        options = document["options"] if isinstance(document.get("options"), list) else []
        ends = (
            str(option[key])
            for option in options
            for key in ("from_bus", "to_bus")
            if isinstance(option, dict) and key in option
        )
        return replace(super().purpose(document), reached_buses=frozenset(ends))
