"""The types of project. Each class holds a type's keys, and says how it acts on the grid and over time."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ..economics import Cost, Economics
from ..errors import Faults
from ..network.elements import Network
from ..sections import Efficiency, Name, Names, NonNegative, Positive, Section, Share
from .sites import AtBus, BetweenBuses, Located, OnBranches, Site

Action = Literal["injection", "rating", "angle", "topology"]
MAX_EQUAL_CIRCUITS = 20
COST_KEYS = (
    *("capital_cost", "capital_cost_per_km", "capital_cost_per_mw", "capital_cost_per_circuit", "length_km"),
    *("second_capital_cost", "circuits_per_tower", "upkeep_per_year", "cost_per_year", "cost_per_km_year"),
)
"""What the whole project costs. It stands beside a game's values, and decides none of its solves."""
PLANNING_KEYS = ("commissioning_year", "lifetime_years", "excludes", "requires")
"""When it serves, and with which others. A game solves each coalition as it is, so these decide none of its solves."""


class ProjectType(Located):
    name: Name = Field(description="Its name. With a list or a rule of sites, what the names begin with")
    type: str
    capital_cost: NonNegative = Field(default=0.0, description="Paid when it is built")
    capital_cost_per_mw: NonNegative = Field(
        default=0.0, description="Further capital for each MW, MVA or MVAr of its size"
    )
    capital_cost_per_km: NonNegative = Field(default=0.0, description="Further capital for each km of length_km")
    length_km: Positive | None = Field(
        default=None, description="Its length. Default: that of the longest branch that it acts on"
    )
    upkeep_per_year: NonNegative = Field(default=0.0, description="Paid in each year, beside the capital")
    cost_per_year: NonNegative = Field(default=0.0, description="In place of capital and upkeep, a rent for each year")
    cost_per_km_year: NonNegative = Field(default=0.0, description="Further rent for each km of length_km")
    in_reference: bool = Field(default=False, description="Whether an appraisal's reference grid has it")
    build_epochs: int = Field(default=0, ge=0, description="In a plan, the epochs or stages from order to service")
    commissioning_year: int | None = Field(
        default=None,
        ge=0,
        le=9999,
        description="The year at whose start it enters service; in a plan, the earliest. Default: the study's first",
    )
    lifetime_years: int | None = Field(
        default=None, ge=1, le=1000, description="For how long it serves. Default: economics.years"
    )
    excludes: str | Names | None = Field(default=None, description="The options or groups that it is never built with")
    requires: str | Names | None = Field(default=None, description="The options or groups that it is only built with")

    NOUN: ClassVar[str]
    SIZE: ClassVar[tuple[str, str]]
    """The key that gives its size, and that key's unit."""
    ACTS_ON: ClassVar[Action] = "injection"
    NEEDS_AC: ClassVar[bool] = False
    IS_LINK: ClassVar[bool] = False
    """Whether it carries power between its two buses, and can fail as the network's DC lines do."""
    IS_UNIT: ClassVar[bool] = False
    """Whether a limit on redispatch holds for its output."""

    @model_validator(mode="after")
    def _states_its_cost_once(self) -> Self:
        bought = self.model_dump(
            include={*COST_KEYS} - {"cost_per_year", "cost_per_km_year", "length_km", "circuits_per_tower"}
        )
        if (self.cost_per_year or self.cost_per_km_year) and any(bought.values()):
            raise ValueError("give either cost_per_year, or the capital cost and upkeep_per_year")
        return self

    @property
    def size(self) -> float:
        return getattr(self, self.SIZE[0])

    @property
    def can_harm(self) -> bool:
        """Whether building it can raise a cost. Proofs and the lattice check hold only for projects that cannot."""
        return self.ACTS_ON == "topology" or bool(self.new_impedance)

    @property
    def new_impedance(self) -> dict[str, float]:
        """By the branches' column, the value that it gives each of its circuits."""
        return {}

    @property
    def followed_profile(self) -> str:
        """The name of the profile that scales it from step to step, if any."""
        return ""

    @property
    def emits(self) -> bool:
        return False

    @property
    def can_earn(self) -> bool:
        """Whether running it has a negative price."""
        return False

    @property
    def cost_per_h(self) -> float:
        """Of hiring all of it."""
        return 0.0

    @property
    def memory_h(self) -> float:
        """How long it takes to fill or to empty."""
        return 0.0

    @property
    def cycle_steps(self) -> int:
        """Time may be cut only after a multiple of this many steps."""
        return 1

    @property
    def reactive_range_mvar(self) -> tuple[float, float]:
        """The least and the most that it can inject at its bus."""
        return 0.0, 0.0

    def in_words(self) -> str:
        return f"{self.NOUN} of {self.size:g} {self.SIZE[1]}"

    def price_per_mwh(self, co2_per_t: float) -> float:
        """Of what it gives or moves."""
        return 0.0

    def faults_over_time(self) -> dict[str, str]:
        """By key, what keeps it from being operated over whole years."""
        return {}

    def size_mw(self, network: Network, site: Site) -> float:
        """What a cost for each MW applies to."""
        return self.size

    def length_at(self, network: Network, site: Site) -> float:
        """In km, or 0 if it is not known."""
        return self.length_km or float(network.branches.length_km[list(site.branches)].max(initial=0.0))

    def capital_at(self, network: Network, site: Site) -> float:
        by_size = self.capital_cost_per_mw * self.size_mw(network, site) if self.capital_cost_per_mw else 0.0
        return self.capital_cost + self.capital_cost_per_km * self.length_at(network, site) + by_size

    def cost_at(self, network: Network, site: Site, economics: Economics) -> Cost:
        capital = self.capital_at(network, site)
        rent = self.cost_per_year + self.cost_per_km_year * self.length_at(network, site)
        return Cost(capital, self.upkeep_per_year + rent + economics.upkeep_share * capital, self.cost_per_h)


class HiredByTheHour(ProjectType):
    cost: NonNegative = Field(
        default=0.0,
        description="For each MVA or MW that is bought, and hour. An investment game buys only as much as pays",
    )

    @property
    def cost_per_h(self) -> float:
        return self.cost * self.size


class Correcting(Section):
    corrective: bool = Field(
        default=False, description="Whether it is set anew after each outage, which frees the dispatch"
    )


class Circuit(BetweenBuses, ProjectType):
    """A new line or transformer. It draws flow whether that helps or not, as in Braess's paradox."""

    type: Literal["circuit"] = "circuit"
    x_pu: Positive = Field(description="Its reactance")
    r_pu: NonNegative = Field(default=0.0, description="Its resistance")
    b_pu: float = Field(default=0.0, description="Its total charging")
    rating_mva: Positive = Field(description="Its rating")
    emergency_rating_mva: Positive | None = Field(default=None, description="After an outage. Default: the rating")
    angle_max_deg: Positive | None = Field(default=None, description="The largest angle across it. Default: no limit")
    count: int = Field(
        default=1, ge=1, le=MAX_EQUAL_CIRCUITS, description="How many equal ones are offered, as name, name/2 and so on"
    )

    second_capital_cost: NonNegative | None = Field(
        default=None, description="The capital_cost of each one that shares the towers of an earlier one"
    )
    circuits_per_tower: int = Field(default=2, ge=1, description="How many share their towers")

    NOUN, SIZE, ACTS_ON = "new circuit", ("rating_mva", "MVA"), "topology"

    def sites(self, network: Network, place: str, faults: Faults) -> list[Site]:
        [site] = super().sites(network, place, faults)
        return [site, *(site._replace(suffix=f"/{number}") for number in range(2, self.count + 1))]

    def capital_at(self, network: Network, site: Site) -> float:
        capital = super().capital_at(network, site)
        if self.second_capital_cost is None or (int(site.suffix[1:] or 1) - 1) % self.circuits_per_tower == 0:
            return capital
        return capital - self.capital_cost + self.second_capital_cost


class Reinforcement(OnBranches, HiredByTheHour):
    """A higher rating. With a new impedance it is a reconductoring, which moves flows whether that helps or not."""

    type: Literal["reinforcement"] = "reinforcement"
    max_mva: Positive = Field(description="The most rating that can be added")
    profile: Name | None = Field(
        default=None, description="For a dynamic line rating, the column of the profiles that scales max_mva"
    )
    x_pu: Positive | None = Field(default=None, description="For a reconductoring, each circuit's new reactance")
    r_pu: NonNegative | None = Field(default=None, description="With x_pu, its new resistance. Default: as before")

    NOUN, SIZE, ACTS_ON = "reinforcement", ("max_mva", "MVA"), "rating"

    @model_validator(mode="after")
    def _is_a_whole_conductor(self) -> Self:
        if self.r_pu is not None and self.x_pu is None:
            raise ValueError("r_pu needs x_pu, which may be the circuit's present one")
        if self.x_pu and self.cost:
            raise ValueError("a new conductor is built whole, so it cannot be hired at a cost for each MVA and hour")
        return self

    @property
    def new_impedance(self) -> dict[str, float]:
        return self.model_dump(include={"x_pu", "r_pu"}, exclude_none=True) if self.x_pu else {}

    def in_words(self) -> str:
        return super().in_words() + (f", with a new reactance of {self.x_pu:g} p.u." if self.x_pu else "")

    @property
    def followed_profile(self) -> str:
        return self.profile or ""


class PhaseShifter(Correcting, OnBranches, ProjectType):
    """Each circuit of its corridor gets a transformer of its own, and they move as one."""

    type: Literal["phase-shifter"] = "phase-shifter"
    max_angle_deg: Annotated[float, Field(gt=0, le=90)] = Field(default=30.0, description="Its range to either side")
    capital_cost_per_circuit: NonNegative = Field(
        default=0.0, description="Further capital for each circuit that it steers. Its size in MW is their rating"
    )

    NOUN, SIZE, ACTS_ON = "phase shifter", ("max_angle_deg", "degrees"), "angle"

    def size_mw(self, network: Network, site: Site) -> float:
        return float(network.branches.rating_mva[list(site.branches)].sum())

    def capital_at(self, network: Network, site: Site) -> float:
        return super().capital_at(network, site) + self.capital_cost_per_circuit * len(site.branches)


class DcLine(Correcting, BetweenBuses, ProjectType):
    """An HVDC link. Its converters give no reactive power."""

    type: Literal["dc-line"] = "dc-line"
    rating_mw: Positive = Field(description="The most that it takes in, in either direction")
    loss_share: Annotated[float, Field(ge=0, lt=1)] = Field(default=0.0, description="The share of that which is lost")

    NOUN, SIZE, IS_LINK = "DC line", ("rating_mw", "MW"), True


class Compensator(AtBus, ProjectType):
    """A source of reactive power that can be set anywhere in its range, such as a STATCOM."""

    type: Literal["compensator"] = "compensator"
    q_min_mvar: Annotated[float, Field(le=0)] = Field(default=0.0, description="Minus the most that it absorbs")
    q_max_mvar: NonNegative = Field(default=0.0, description="The most that it injects")

    NOUN, SIZE, NEEDS_AC = "compensator", ("largest_mvar", "MVAr"), True

    @property
    def largest_mvar(self) -> float:
        return max(-self.q_min_mvar, self.q_max_mvar)

    @property
    def reactive_range_mvar(self) -> tuple[float, float]:
        return self.q_min_mvar, self.q_max_mvar


class Generator(AtBus, ProjectType):
    """A new unit or renewable site. It has no least output, and gives no reactive power."""

    type: Literal["generator"] = "generator"
    capacity_mw: Positive = Field(description="The most that it gives")
    profile: Name | None = Field(
        default=None,
        description="The column of the profiles that scales its capacity, or a generator of a PyPSA network whose "
        "availability it shares. Default: none",
    )
    cost_per_mwh: float = Field(default=0.0, description="Of what it gives")
    co2_t_per_mwh: NonNegative = Field(default=0.0, description="What it emits")

    NOUN, SIZE, IS_UNIT = "generator", ("capacity_mw", "MW"), True

    @property
    def followed_profile(self) -> str:
        return self.profile or ""

    @property
    def emits(self) -> bool:
        return self.co2_t_per_mwh > 0

    def price_per_mwh(self, co2_per_t: float) -> float:
        return self.cost_per_mwh + co2_per_t * self.co2_t_per_mwh


class FlexibilityTerms(Section):
    activation_cost: NonNegative = Field(
        default=0.0, description="Per MWh moved up or down. Only an investment game may leave it out"
    )
    reactive: bool = Field(default=False, description="Whether it can also move as many MVAr, in AC")
    up_mw: NonNegative | None = Field(
        default=None, description="The most that it gives, by lowering demand. Default: its whole size"
    )
    down_mw: NonNegative | None = Field(
        default=None, description="The most that it takes, by raising demand. Default: its whole size"
    )
    up_mvar: NonNegative | None = Field(
        default=None, description="The most that it injects, in AC. Default: its size if it is reactive, or else 0"
    )
    down_mvar: NonNegative | None = Field(default=None, description="The most that it absorbs, likewise")

    SIZE: ClassVar[tuple[str, str]]

    @model_validator(mode="after")
    def _moves_within_its_size(self) -> Self:
        key, size_mw = self.SIZE[0], getattr(self, self.SIZE[0])
        if max(self.up_mw or 0.0, self.down_mw or 0.0) > size_mw:
            raise ValueError(f"neither up_mw nor down_mw may exceed {key}, which is its size")
        if size_mw and not any((*self.active_range_mw, *self.reactive_range_mvar)):
            raise ValueError("all its bounds are 0; leave out those that are as large as its size")
        return self

    @property
    def active_range_mw(self) -> tuple[float, float]:
        """The least and the most that it can give to its bus."""
        return _range_of(self.down_mw, self.up_mw, getattr(self, self.SIZE[0]))

    @property
    def reactive_range_mvar(self) -> tuple[float, float]:
        return _range_of(self.down_mvar, self.up_mvar, getattr(self, self.SIZE[0]) if self.reactive else 0.0)


def _range_of(down: float | None, up: float | None, default: float) -> tuple[float, float]:
    return -(default if down is None else down), default if up is None else up


class Flexibility(FlexibilityTerms, AtBus, HiredByTheHour):
    """Demand that can be raised or lowered, and need not be made up later."""

    type: Literal["flexibility"] = "flexibility"
    max_mw: Positive = Field(description="Its size: the most capacity that can be bought")

    NOUN, SIZE = "flexibility", ("max_mw", "MW")

    def price_per_mwh(self, co2_per_t: float) -> float:
        return self.activation_cost

    def faults_over_time(self) -> dict[str, str]:
        if "activation_cost" in self.model_fields_set:
            return {}
        return {"activation_cost": "this key is required, or the load would vanish for nothing"}


class Storage(Correcting, AtBus, ProjectType):
    type: Literal["storage"] = "storage"
    power_mw: Positive = Field(description="The most that it gives to the grid")
    charge_mw: NonNegative | None = Field(default=None, description="The most that it takes. Default: power_mw")
    energy_mwh: Positive = Field(description="The most that it holds")
    charge_efficiency: Efficiency = Field(default=1.0, description="The share of what it takes that is stored")
    discharge_efficiency: Efficiency = Field(default=1.0, description="The share of what it releases that arrives")
    standing_loss_per_h: Annotated[float, Field(ge=0, lt=1)] = Field(
        default=0.0, description="The share of its energy that it loses in an hour"
    )
    cost_per_mwh: float = Field(default=0.0, description="Of what it gives")
    charge_cost_per_mwh: float = Field(default=0.0, description="Of what it takes")

    NOUN, SIZE = "store", ("power_mw", "MW")

    @property
    def max_charge_mw(self) -> float:
        return self.power_mw if self.charge_mw is None else self.charge_mw

    @property
    def memory_h(self) -> float:
        return self.energy_mwh / min(self.power_mw, self.max_charge_mw or self.power_mw)

    @property
    def can_earn(self) -> bool:
        return min(self.cost_per_mwh, self.charge_cost_per_mwh) < 0

    def price_per_mwh(self, co2_per_t: float) -> float:
        return self.cost_per_mwh

    def in_words(self) -> str:
        return f"{super().in_words()} and {self.energy_mwh:g} MWh"


class ExistingStorage(Storage):
    """A row of the network's storage table."""

    initial_mwh: float
    """NaN where it ends a block as it began."""


class ShiftableDemand(AtBus, ProjectType):
    type: Literal["shiftable-demand"] = "shiftable-demand"
    share: Share = Field(description="How much of the bus's load can be added or dropped at any time")
    window_steps: int = Field(default=24, ge=1, description="Energy is made up within windows of this many steps")
    activation_cost: NonNegative = Field(default=0.0, description="Per MWh moved")

    NOUN, SIZE = "shiftable demand", ("share", "share")

    @property
    def cycle_steps(self) -> int:
        return self.window_steps

    def price_per_mwh(self, co2_per_t: float) -> float:
        return self.activation_cost

    def in_words(self) -> str:
        return f"{self.share:.0%} of the load made shiftable"

    def size_mw(self, network: Network, site: Site) -> float:
        return self.share * max(float(network.buses.load_mw[site.buses[0]]), 0.0)


AnyProjectType = (
    Circuit | Reinforcement | PhaseShifter | DcLine | Compensator | Generator | Flexibility | Storage | ShiftableDemand
)
