"""The keys of a study file with kind = "multi-stage"."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ...horizon.supply import SystemChanges
from ...projects.candidates import MAX_CIRCUITS, CandidateTable
from ...projects.catalogue import PhaseShifter
from ...sections import BusName, Corridor, NonNegative, Positive, Section, Share
from ..plan_settings import PlanSettings

Portfolio = Literal["circuits", "redispatch", "phase-shifters", "both"]


class StageSettings(SystemChanges):
    year: int = Field(ge=0, le=9999, description="When it begins. The last stage lasts for ever")
    renewable_scale: NonNegative | None = Field(
        default=None, description="Factor on all renewable capacity. Default: as before"
    )


class ScheduleSettings(Section):
    source: Literal["merit-order", "network"] = Field(
        default="merit-order", description="Without a table: the cheapest units, or the network's own dispatch"
    )
    table: str | None = Field(default=None, description="A table with year, step and a column of MW for each unit")
    sheet: str | None = Field(default=None, description='Its sheet. Default: "schedule", or the only one')
    export_buses: list[BusName] = Field(
        default=[], description="Where a renewable surplus leaves, in equal parts. Default: it is not scheduled"
    )


class SnapshotSettings(Section):
    count: int = Field(default=3, ge=1, le=1000, description="How many clusters of overloaded steps to form")
    year: int | None = Field(
        default=None, description="The stage whose overloads are clustered. Default: the middle one"
    )
    seed: int = Field(default=0, ge=0, description="Of the clustering")
    steps: list[Annotated[int, Field(ge=1)]] = Field(default=[], description="Rows of the profile table to use instead")
    weights_h: list[Positive] = Field(default=[], description="Their hours a year. Default: equal parts of a year")


class LineType(Section):
    base_kv: Positive = Field(description="The voltage of the buses that it can join")
    rating_mw: Positive = Field(description="Of one circuit")
    x_ohm_per_km: Positive = Field(description="Its reactance")
    cost_per_km: NonNegative = Field(description="Of one circuit's conductor")


class TransformerType(Section):
    rating_mw: Positive = Field(description="Of one transformer")
    x_pu: Positive = Field(description="Its reactance")
    cost: NonNegative = Field(description="Without its two bays")


class CandidateSettings(CandidateTable):
    lines: list[LineType] = Field(default=[], description="Types of line to offer between buses, from coordinates")
    transformer: TransformerType | None = Field(default=None, description="A type to offer beside existing ones")
    most_km: Positive = Field(default=100.0, description="The longest new corridor; existing ones are always offered")
    route_factor: Positive = Field(default=1.4, description="A route's length over the great-circle distance")
    circuits: int = Field(default=2, ge=1, le=MAX_CIRCUITS, description="The most new circuits between two buses")
    tower_cost_per_km: NonNegative = Field(default=0.0, description="Of towers for two circuits")
    bay_cost: NonNegative = Field(default=0.0, description="Of a switching bay; a circuit needs two")
    reduction_rounds: int = Field(
        default=0, ge=0, le=100, description="LP relaxations that choose candidates; 0 keeps all"
    )


class PhaseShifterSettings(PhaseShifter):
    corridors: Literal["lines", "candidates"] | list[Corridor] = Field(
        default="candidates", description="All corridors of lines, those that the final candidates run in, or a list"
    )
    cost: NonNegative = Field(default=0.0, description="For each of the corridor's circuits, as for its bay")
    cost_per_mw: NonNegative = Field(default=0.0, description="Per MW of each circuit's rating")


class StagePrices(Section):
    renewable_curtailment: NonNegative | None = Field(
        default=None, description="Per MWh. Default: five times the generators' mean price"
    )


class MultiStageSettings(PlanSettings):
    kind: Literal["multi-stage"] = Field(description="The study kind")
    discount_rate: Annotated[float, Field(gt=0, le=1)] = Field(description="A year; 0.04 is 4%")
    upkeep_share: Share = Field(default=0.0, description="Of new assets' cost, each year")
    security_factor: Annotated[float, Field(gt=0, le=1)] = Field(
        default=1.0, description="The share of each rating that may be used; 0.7 stands in for N-1"
    )
    portfolios: Annotated[list[Portfolio], Field(min_length=1)] | None = Field(
        default=None, description="What may be used beside new circuits. Default: all that the study allows"
    )
    myopic: bool = Field(default=True, description="Also plan the widest portfolio stage by stage")
    stop_after: Literal["pool", "snapshots", "reduction"] | None = Field(
        default=None, description="Do only the steps up to this one, and write their tables"
    )
    stages: Annotated[list[StageSettings], Field(min_length=1)]
    schedule: ScheduleSettings = ScheduleSettings()
    snapshots: SnapshotSettings = SnapshotSettings()
    candidates: CandidateSettings = CandidateSettings()
    phase_shifters: PhaseShifterSettings | None = None
    prices: StagePrices = StagePrices()

    BUILDS_CIRCUITS: ClassVar[bool] = True
