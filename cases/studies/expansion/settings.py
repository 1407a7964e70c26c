"""The keys of every kind that finds plans, and those of the expansion model."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ...horizon.periods import Node, Stage
from ...network.settings import Security
from ...players import PlanGameSettings
from ...projects.catalogue import MAX_EQUAL_CIRCUITS
from ...sections import BusName, NonNegative, Positive, Section
from ..settings import StudySettings, TimeLimit

Years = Annotated[int, Field(ge=1, le=1000)]
Portion = Annotated[float, Field(gt=0, le=1)]
Comparison = Literal[
    "inflexible",
    "deterministic",
    "fixed-root",
    "myopic",
    "least-regret",
    "cvar",
    "no-outages",
    "rating-share",
    "no-redispatch",
    "inflexible-no-redispatch",
    "myopic-inflexible-no-redispatch",
]


class PlanSolveSettings(TimeLimit):
    gap: float = Field(default=1e-4, ge=0, lt=1, description="A plan is proved once its bound is within this share")


class PlanSecurity(Security):
    rating_share: Portion = Field(
        default=1.0, description="The share of each rating that may be used. Without outages, 0.7 stands in for N-1"
    )


class PlanSettings(StudySettings):
    security: PlanSecurity = PlanSecurity()
    game: PlanGameSettings = PlanGameSettings()
    solve: PlanSolveSettings = PlanSolveSettings()

    RETIRED: ClassVar[tuple[str, ...]] = (
        *("discount_rate", "upkeep_share", "security_factor", "portfolios", "myopic", "phase_shifters", "days"),
        *("candidates.table", "candidates.most_km", "options.added_mw", "options.branches", "options.buses"),
    )


class ScheduleSettings(Section):
    """A market's schedule. Only departures from it are costed, and no load is shed."""

    source: Literal["merit-order", "network"] = Field(
        default="merit-order", description="Without a table: the cheapest units, or the network's own dispatch"
    )
    table: str | None = Field(default=None, description="A table with stage, step and a column of MW for each unit")
    sheet: str | None = Field(default=None, description='Its sheet. Default: "schedule", or the only one')
    export_buses: list[BusName] = Field(
        default=[], description="Where a renewable surplus leaves, in equal parts. Default: it is not scheduled"
    )
    redispatch: bool = Field(default=True, description="Whether units may depart from it")
    curtailment_price: NonNegative | None = Field(
        default=None, description="Per MWh of renewable output curtailed. Default: 5 times the generators' mean price"
    )


class SnapshotSettings(Section):
    """A few steps that stand for the year."""

    count: int = Field(default=3, ge=1, le=1000, description="How many clusters of overloaded steps to form")
    stage: BusName | None = Field(
        default=None,
        description="The stage's year, or the node, whose overloads are clustered. Default: the middle one",
    )
    seed: int = Field(default=0, ge=0, description="Of the clustering")
    steps: list[Annotated[int, Field(ge=1)]] = Field(default=[], description="Rows of the profile table to use instead")
    weights_h: list[Positive] = Field(default=[], description="Their hours a year. Default: equal parts of a year")


class LineType(Section):
    base_kv: Positive = Field(description="The voltage of the buses that it can join")
    rating_mva: Positive = Field(description="Of one circuit")
    x_ohm_per_km: Positive = Field(description="Its reactance")
    capital_cost_per_km: NonNegative = Field(description="Of one circuit's conductor")


class TransformerType(Section):
    rating_mva: Positive = Field(description="Of one transformer")
    x_pu: Positive = Field(description="Its reactance")
    capital_cost: NonNegative = Field(description="Without its two bays")


class CandidateSettings(Section):
    """A rule that offers new circuits from the buses' coordinates, and the reduction of all new circuits."""

    lines: list[LineType] = Field(default=[], description="Types of line to offer between buses")
    transformer: TransformerType | None = Field(default=None, description="A type to offer beside existing ones")
    max_km: Positive = Field(default=100.0, description="The longest new corridor; existing ones are always offered")
    route_factor: Positive = Field(default=1.4, description="A route's length over the great-circle distance")
    count: int = Field(default=2, ge=1, le=MAX_EQUAL_CIRCUITS, description="The most new circuits between two buses")
    tower_cost_per_km: NonNegative = Field(default=0.0, description="Of towers for two circuits")
    four_circuit_tower_cost_per_km: Positive | None = Field(
        default=None, description="Of towers for four, which are offered as an alternative where count allows three"
    )
    build_epochs: int = Field(default=0, ge=0, description="The epochs or stages from a circuit's order to its service")
    bay_cost: NonNegative = Field(default=0.0, description="Of a switching bay; a circuit needs two")
    reduction_rounds: int = Field(
        default=0, ge=0, le=100, description="LP relaxations that choose among the new circuits; 0 keeps all"
    )
    reduce_shifters: bool = Field(
        default=False, description="Offer phase shifters only in the corridors in which a new line is kept"
    )


class ExpansionSolveSettings(PlanSolveSettings):
    method: Literal["benders", "monolithic"] | None = Field(
        default=None, description="Default: monolithic with a schedule or many new circuits, and otherwise Benders"
    )


class ExpansionSettings(PlanSettings):
    kind: Literal["scenario-tree", "multi-stage"] = Field(description="The question that is asked of the study")
    nodes: list[Node] = []
    epoch_years: Years | Annotated[list[Years], Field(min_length=1)] | None = Field(
        default=None, description="How long the nodes last: for all epochs, or for each. Default: economics.years"
    )
    first_year: int | None = Field(
        default=None, ge=0, le=9999, description="The calendar year in which a plan without stages begins"
    )
    stages: list[Stage] = []
    perpetual: bool = Field(default=False, description="Whether the last stage or epoch lasts for ever")
    one_per_site: bool = Field(default=False, description="Whether a site takes at most one project of each type")
    compare: list[Comparison] = Field(
        default=["inflexible", "deterministic", "fixed-root"], description="The further plans, to compare with"
    )
    cvar_share: Portion = Field(
        default=0.2, description="The CVaR is the mean cost of the dearest scenarios that have this much probability"
    )
    stand_in_share: Portion = Field(
        default=0.7,
        description='The share of each rating that stands in for the outages: in the plan "rating-share", and in '
        "choosing the snapshots and candidates for a schedule",
    )
    schedule: ScheduleSettings | None = None
    snapshots: SnapshotSettings | None = None
    candidates: CandidateSettings = CandidateSettings()
    stop_after: Literal["pool", "snapshots", "reduction"] | None = Field(
        default=None, description="Do only the steps up to this one, and write their tables"
    )
    solve: ExpansionSolveSettings = ExpansionSolveSettings()

    UNUSED: ClassVar[tuple[str, ...]] = ("options.in_reference",)

    @property
    def takes_study_years(self) -> bool:
        """As its stages."""
        return not (self.nodes or self.stages)


class MultiStageSettings(ExpansionSettings):
    UNUSED: ClassVar[tuple[str, ...]] = (*ExpansionSettings.UNUSED, "nodes", "epoch_years")
