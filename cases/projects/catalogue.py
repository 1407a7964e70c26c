"""The types of project. Each class holds a type's own keys, and says how it acts on the grid."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ..sections import Efficiency, NonNegative, Positive, Section, Share

Action = Literal["injection", "rating", "angle", "topology"]


class ProjectType(Section):
    NOUN: ClassVar[str]
    SIZE: ClassVar[tuple[str, str]]
    """The key that gives its size, and that key's unit."""
    ACTS_ON: ClassVar[Action] = "injection"
    CAN_HARM: ClassVar[bool] = False
    """Whether building it can raise a cost. Proofs and the lattice check hold only for projects that cannot."""
    NEEDS_AC: ClassVar[bool] = False

    @property
    def size(self) -> float:
        return getattr(self, self.SIZE[0])

    def in_words(self) -> str:
        return f"{self.NOUN} of {self.size:g} {self.SIZE[1]}"


class Circuit(ProjectType):
    """A new line or transformer. It draws flow whether that helps or not, as in Braess's paradox."""

    x_pu: Positive = Field(description="Its reactance")
    r_pu: NonNegative = Field(default=0.0, description="Its resistance")
    b_pu: float = Field(default=0.0, description="Its total charging")
    rating_mva: Positive = Field(description="Its rating")
    emergency_rating_mva: Positive | None = Field(default=None, description="After an outage. Default: the rating")
    angle_max_deg: Positive | None = Field(default=None, description="The largest angle across it. Default: no limit")

    NOUN, SIZE, ACTS_ON, CAN_HARM = "new circuit", ("rating_mva", "MVA"), "topology", True


class Reinforcement(ProjectType):
    """A higher rating with the same impedance."""

    max_mva: Positive = Field(description="The most rating that can be added")

    NOUN, SIZE, ACTS_ON = "reinforcement", ("max_mva", "MVA"), "rating"

    def in_words(self) -> str:
        return f"upgrade by {self.max_mva:g} MW"


class PhaseShifter(ProjectType):
    max_angle_deg: Annotated[float, Field(gt=0, le=90)] = Field(default=30.0, description="Its range to either side")

    NOUN, SIZE, ACTS_ON = "phase shifter", ("max_angle_deg", "degrees"), "angle"


class DcLine(ProjectType):
    """An HVDC link. Its converters give no reactive power."""

    rating_mw: Positive = Field(description="The most that it takes in, in either direction")
    loss_share: Annotated[float, Field(ge=0, lt=1)] = Field(default=0.0, description="The share of that which is lost")

    NOUN, SIZE = "DC line", ("rating_mw", "MW")


class Compensator(ProjectType):
    """A source of reactive power that can be set anywhere in its range, such as a STATCOM."""

    q_min_mvar: Annotated[float, Field(le=0)] = Field(default=0.0, description="Minus the most that it absorbs")
    q_max_mvar: NonNegative = Field(default=0.0, description="The most that it injects")

    NOUN, SIZE, NEEDS_AC = "compensator", ("largest_mvar", "MVAr"), True

    @property
    def largest_mvar(self) -> float:
        return max(-self.q_min_mvar, self.q_max_mvar)


class FlexibilityTerms(Section):
    activation_cost: NonNegative = Field(default=0.0, description="Per MWh moved up or down")
    reactive: bool = Field(default=False, description="Whether it can also move as many MVAr")


class Flexibility(FlexibilityTerms, ProjectType):
    """Demand that can be raised or lowered, and need not be made up later."""

    max_mw: Positive = Field(description="The most capacity that can be bought")

    NOUN, SIZE = "flexibility", ("max_mw", "MW")


class Storage(ProjectType):
    power_mw: Positive = Field(description="The most that it takes from or gives to the grid")
    energy_mwh: Positive = Field(description="The most that it holds")
    charge_efficiency: Efficiency = Field(default=1.0, description="The share of what it takes that is stored")
    discharge_efficiency: Efficiency = Field(default=1.0, description="The share of what it releases that arrives")

    NOUN, SIZE = "store", ("power_mw", "MW")

    def in_words(self) -> str:
        return f"{super().in_words()} and {self.energy_mwh:g} MWh"


class ScheduledStorage(Storage):
    """A store that keeps its schedule after an outage."""


class ExistingStorage(ScheduledStorage):
    """A row of the network's storage table."""

    charge_mw: float
    standing_loss_per_h: float
    cost_per_mwh: float
    charge_cost_per_mwh: float
    initial_mwh: float
    """NaN where it ends a block as it began."""


class ShiftableDemand(ProjectType):
    share: Share = Field(description="How much of the bus's load can be added or dropped at any time")
    window_steps: int = Field(default=24, ge=1, description="Energy is made up within windows of this many steps")
    activation_cost: NonNegative = Field(default=0.0, description="Per MWh moved")

    NOUN, SIZE = "shiftable demand", ("share", "share")

    def in_words(self) -> str:
        return f"{self.share:.0%} of the load made shiftable"
