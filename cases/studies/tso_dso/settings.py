"""The keys of a study file with kind = "tso-dso"."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ...economics import Prices
from ...network.unmodelled import Purpose
from ...sections import BusName, Efficiency, Name, NonNegative, Positive, Section, Share
from ..expansion.settings import PlanSettings, PlanSolveSettings

Case = Literal["no-batteries", "tso-led", "microgrids-alone", "dso-led"]
Product = Literal["capacity", "baseline"]


class BatterySettings(Section):
    capacity_kwh: Positive = Field(description="The most that it can hold")
    samples: str | None = Field(default=None, description="A table of measured points: mode, level, grid_kw, cells_kw")
    power_kw: Positive | None = Field(default=None, description="Without samples: the most that it takes or gives")
    charge_efficiency: Efficiency = Field(default=1.0, description="Without samples: the share that is stored")
    discharge_efficiency: Efficiency = Field(default=1.0, description="Without samples: the share that arrives")
    start_level: Share = Field(default=0.5, description="At the day's start and end, as a share of the capacity")
    min_level: Share = Field(default=0.1, description="As a share of the capacity")
    max_level: Share = Field(default=0.9, description="As a share of the capacity")

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.samples is None) == (self.power_kw is None):
            raise ValueError("give either samples or power_kw")
        if not self.min_level <= self.start_level <= self.max_level:
            raise ValueError("start_level must lie between min_level and max_level")
        return self


class DemandResponseSettings(Section):
    share: Share = Field(description="How much of the microgrid's load can be added or dropped at any time")
    window_steps: int | None = Field(
        default=None, ge=1, description="Energy is made up within windows of this many steps. Default: the day"
    )
    activation_cost: NonNegative = Field(default=0.0, description="What each MWh moved costs the microgrid")


class MicrogridSettings(Section):
    name: Name = Field(description="Its name")
    feeder: Name = Field(description="The feeder that it hangs on")
    bus: BusName = Field(description="Its bus there")
    load_kw: NonNegative = Field(default=0.0, description="Its load, times the profile")
    load_kvar: float = Field(default=0.0, description="Likewise")
    load_profile: Name | None = Field(default=None, description="A column of the profiles. Default: profiles.load")
    pv_kw: NonNegative = Field(default=0.0, description="Its solar capacity, times the profile")
    pv_profile: Name | None = Field(default=None, description="Default: profiles.renewables")
    capacity_limit_kw: NonNegative | None = Field(
        default=None, description="The import below which the capacity product pays. Default: from capacity_limit_share"
    )
    battery: BatterySettings | None = None
    demand_response: DemandResponseSettings | None = None


class VoltageBand(Section):
    v_min_pu: Positive = Field(default=0.9, description="At every bus of the feeder")
    v_max_pu: Positive = Field(default=1.1, description="At every bus of the feeder")
    copies: int = Field(default=1, ge=1, description="How many equal feeders it stands for")


class FeederSettings(VoltageBand):
    name: Name = Field(description="Its name")
    bus: BusName = Field(description="The transmission bus that it hangs on")
    table: str = Field(description="Its lines: from_bus, to_bus, r_pu, x_pu, and load_kw and load_kvar at to_bus")
    sheet: str | None = Field(default=None, description='Its sheet. Default: "feeder", or the only one')
    root: BusName | None = Field(default=None, description="The substation's bus. Default: the first row's from_bus")
    load_profile: Name | None = Field(default=None, description="A column of the profiles. Default: profiles.load")


class OpenTepesSettings(VoltageBand):
    """With these, the day, the new circuits, the feeders and the microgrids come from the network's own folder."""

    feeder_loads: str = Field(description="A table of each feeder's loads at the system's peak: bus, p_kw, q_kvar")
    steps: int = Field(default=24, ge=1, description="How many rows of the time series make the day")
    demand_response: DemandResponseSettings | None = None


class FlexibilitySettings(Section):
    window_h: Annotated[list[NonNegative], Field(min_length=2, max_length=2)] = Field(
        description="From which hour flexibility is paid, and from which no longer; [22, 6] passes midnight"
    )
    price_cap: Positive = Field(
        description="The highest price per MWh. Without one, the leader's problem may be unbounded"
    )
    capacity_limit_share: NonNegative | None = Field(
        default=None, description="A microgrid's capacity limit, as a share of its highest import without a battery"
    )
    baseline_prices: Literal["one", "two"] = Field(
        default="one", description='"two" prices less import and more export apart, and needs solve.method = "kkt"'
    )


class RetailPrices(Prices):
    spot: Name | None = Field(default=None, description="The profiles' column with the spot price per MWh")
    import_tariff: float = Field(default=0.0, description="Per MWh that a microgrid imports, beyond the spot price")
    export_bonus: float = Field(default=0.0, description="Per MWh that it exports, beyond the spot price")
    peak_per_kw: NonNegative | None = Field(default=None, description="What a DSO pays a day for its feeder's peak")


class BilevelSolveSettings(PlanSolveSettings):
    gap: float = Field(
        default=1e-6, ge=0, lt=1, description="It must be well below what the batteries save, as a share"
    )
    method: Literal["prices", "kkt"] = Field(default="prices", description="How a leader's price is found")


class TsoDsoSettings(PlanSettings):
    kind: Literal["tso-dso"] = Field(description="The question that is asked of the study")
    cases: Annotated[list[Case], Field(min_length=1)] = Field(
        default=["no-batteries", "tso-led", "microgrids-alone", "dso-led"], description="Which cases to solve"
    )
    products: Annotated[list[Product], Field(min_length=1)] = Field(
        default=["capacity", "baseline"], description="What a leader pays for; the first gives the main plan"
    )
    flexibility: FlexibilitySettings
    prices: RetailPrices = RetailPrices()
    feeders: list[FeederSettings] = []
    microgrids: list[MicrogridSettings] = []
    opentepes: OpenTepesSettings | None = None
    solve: BilevelSolveSettings = BilevelSolveSettings()

    UNUSED: ClassVar[tuple[str, ...]] = (
        "profiles.block_steps",
        "options.in_reference",
        "options.build_epochs",
        "options.commissioning_year",
        "options.lifetime_years",
    )

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        return replace(super().purpose(document), reads_opentepes_day="opentepes" in document)

    @property
    def takes_study_years(self) -> bool:
        return False

    @property
    def ignored(self) -> list[str]:
        """[opentepes] asks for the model of Alvarez et al., which uses only some of their columns."""
        return [*super().ignored, *(["opentepes-details"] if self.opentepes else [])]
