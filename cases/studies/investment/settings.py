"""The keys of a study file with kind = "investment"."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from ...economics import Prices
from ...horizon.supply import Scenario
from ...network.settings import Security
from ...network.unmodelled import Purpose
from ...projects.catalogue import COST_KEYS, FlexibilityTerms
from ...sections import BusName, NonNegative, Positive, Section
from ..settings import AcSettings


class ScenarioSettings(Section):
    """Single hours, in place of a year."""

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


class HourSettings(Section):
    count: int = Field(
        default=12, ge=1, description="How many steps of the year are played: those that stress the grid"
    )
    steps: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = Field(
        default=None, description="In place of that, the rows of the profile table or the snapshots to play, from 1"
    )


class SecuritySettings(Security):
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


class InvestmentPrices(Prices):
    renewable_curtailment: NonNegative = Field(default=0.0, description="Per MWh of renewable output spilled")
    load_curtailment_by_bus: dict[BusName, Positive] = Field(
        default={}, description="By a bus's name, its own price of lost load, which holds in every scenario"
    )


class ExistingFlexibility(FlexibilityTerms):
    bus: BusName = Field(description="Where it stands")
    capacity_mw: NonNegative = Field(description="Capacity that every coalition has")

    SIZE = "capacity_mw", "MW"


class InvestmentSettings(AcSettings):
    kind: Literal["investment"] = Field(description="The question that is asked of the study")
    model: Literal["ac", "dc"] = Field(default="ac", description="The power flow equations")
    objective: Literal["curtailment", "cost"] = Field(description="What each coalition minimises")
    metric: Literal["objective", "worst-bus", "worst-state"] = Field(
        default="objective", description="What is shared out"
    )
    scenarios: ScenarioSettings | list[Scenario] = ScenarioSettings()  # type: ignore[assignment]
    hours: HourSettings = HourSettings()
    security: SecuritySettings = SecuritySettings()
    prices: InvestmentPrices = InvestmentPrices()
    existing_flexibility: list[ExistingFlexibility] = []

    UNUSED: ClassVar[tuple[str, ...]] = (
        *("economics", "prices.overload", "security.shedding", "profiles.block_steps"),
        *(f"options.{key}" for key in (*COST_KEYS, "commissioning_year", "lifetime_years", "in_reference")),
        *(f"options.{key}" for key in ("build_epochs", "corrective", "window_steps")),
        *(f"options.{key}" for key in ("charge_efficiency", "discharge_efficiency", "standing_loss_per_h")),
    )

    @property
    def scenario_keys(self) -> ScenarioSettings:
        return ScenarioSettings() if isinstance(self.scenarios, list) else self.scenarios

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        """An option table is read only after the network, and may reach any bus."""
        options = document["options"] if isinstance(document.get("options"), list) else []
        ends = (
            str(option[key])
            for option in options
            for key in ("from_bus", "to_bus")
            if isinstance(option, dict) and key in option
        )
        return replace(
            super().purpose(document),
            over_time=gives_a_year(document),
            grows="option_table" in document,
            reached_buses=frozenset(ends),
        )


def gives_a_year(document: dict[str, Any]) -> bool:
    """Not if [scenarios] lists single hours."""
    scenarios = document.get("scenarios")
    if isinstance(scenarios, dict) and scenarios.keys() - {"weigh_curtailment"}:
        return False
    return isinstance(scenarios, list) or bool(document.keys() & {"profiles", "blocks", "hours", "study_years"})
