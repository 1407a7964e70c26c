"""The keys of a study file with kind = "scenario-tree"."""

from typing import Annotated, Literal

from pydantic import Field

from ...horizon.axis import Block
from ...horizon.supply import SystemChanges
from ...network.settings import ContingencySettings, SheddingRule
from ...projects.catalogue import PhaseShifter, ShiftableDemand, Storage
from ...sections import BusName, Corridor, Name, NonNegative, Positive, Section, Share
from ...security import OverloadPrice
from ..plan_settings import PlanSettings, PlanSolveSettings

Years = Annotated[int, Field(ge=1, le=1000)]


class NodeSettings(SystemChanges):
    name: BusName = Field(description="Its name")
    parent: BusName | None = Field(default=None, description="The node before it; only the root has none")
    probability: Annotated[float, Field(gt=0, le=1)] = Field(default=1.0, description="Given its parent")
    option_cost_scale: dict[str, NonNegative] = Field(
        default={}, description="By option, a factor on the yearly cost of what is ordered here"
    )


class OptionTerms(Section):
    name: Name = Field(description="What the names of its assets begin with")
    cost_per_year: NonNegative = Field(description="Of one asset, from the epoch of its order")
    build_epochs: int = Field(default=0, ge=0, description="Epochs from order to service")


class BranchOption(OptionTerms):
    branches: Literal["all"] | list[Corridor | Name | int] = Field(
        default="all",
        description='Where it can be built: corridors, and branches by name or row, as [["a", "b"], "north", 7]',
    )


class BusOption(OptionTerms):
    buses: Literal["all", "loads"] | list[BusName] = Field(default="all", description="Where it can be built")


class UpgradeOption(BranchOption):
    """The tree's spelling of a reinforcement."""

    type: Literal["upgrade"]
    added_mw: Positive = Field(description="The rating that it adds")


class PhaseShifterOption(PhaseShifter, BranchOption):
    type: Literal["phase-shifter"]


class StorageOption(Storage, BusOption):
    type: Literal["storage"]


class ShiftableDemandOption(ShiftableDemand, BusOption):
    type: Literal["shiftable-demand"]


Option = UpgradeOption | PhaseShifterOption | StorageOption | ShiftableDemandOption


class TreeSecurity(ContingencySettings, SheddingRule):
    contingencies: Literal["from-case", "n-1", "none"] | list[Corridor | Name | int] = Field(
        default="n-1", description="Every branch, the case's own list, none, or a list of corridors and branches"
    )


class TreePrices(OverloadPrice):
    load_curtailment: Positive | None = Field(
        default=None,
        description="Per MWh of lost load. Default: 10,000, or more if a unit is dear; or the network's own",
    )


class TreeSolveSettings(PlanSolveSettings):
    method: Literal["benders", "monolithic"] = Field(default="benders", description="How each plan is found")


class TreeSettings(PlanSettings):
    kind: Literal["scenario-tree"] = Field(description="The study kind")
    discount_rate: Share = Field(description="A year; 0.05 is 5%")
    epoch_years: Years | Annotated[list[Years], Field(min_length=1)] = Field(description="For all epochs, or for each")
    compare: list[Literal["inflexible", "deterministic", "fixed-root"]] = Field(
        default=["inflexible", "deterministic", "fixed-root"],
        description="The further plans, for the option value, the regret and the value of the stochastic solution",
    )
    nodes: Annotated[list[NodeSettings], Field(min_length=1)]
    blocks: list[Block] = []
    options: list[Annotated[Option, Field(discriminator="type")]] = []
    security: TreeSecurity = TreeSecurity()
    prices: TreePrices = TreePrices()
    solve: TreeSolveSettings = TreeSolveSettings()
