"""The keys of a study file that say which network it uses, and which contingencies."""

from typing import Literal

from pydantic import Field

from ..sections import BusName, Corridor, Name, NonNegative, Positive, Section


class Substation(Section):
    """A bus that only projects reach, such as an offshore hub."""

    name: BusName = Field(min_length=1, max_length=200, description="Its name as a bus")
    base_kv: NonNegative = Field(default=0.0, description="Its voltage")
    area: BusName | None = Field(default=None, description="Its area. Default: one of its own, under its name")
    latitude_deg: float | None = Field(default=None, ge=-90, le=90, description="For the maps")
    longitude_deg: float | None = Field(default=None, ge=-180, le=360, description="For the maps")


class NetworkSettings(Section):
    source: str = Field(description="A network file or folder, relative to the study file")
    hour: int = Field(default=1, ge=1, description="An i-SCTEP workbook's load column, or a PyPSA network's snapshot")
    price_table: str | None = Field(
        default=None, description="A CSV file or workbook with the generators' prices, by name"
    )
    load_scale: NonNegative = Field(default=1.0, description="Factor on all active and reactive load")
    rating_mva: NonNegative | None = Field(default=None, description="One rating for every branch; 0 is unlimited")
    rating_scale: Positive = Field(default=1.0, description="Factor on every rating")
    ratings: dict[str, NonNegative] = Field(
        default={}, description="Ratings in MVA by branch row or name, applied last"
    )
    merge_parallel_circuits: bool = Field(default=False, description="One branch per corridor")
    merge_generators: bool = Field(default=False, description="One generator per bus, with the first one's costs")
    substations: list[Substation] = []
    ignore: list[Name] = Field(
        default=[], description="What to solve without, although it would change the result, by the refusal's names"
    )


class ZoneSettings(Section):
    table: str | None = Field(
        default=None, description="A table with the columns bus and zone. Default: each bus's area or country"
    )


class Security(Section):
    contingencies: Literal["from-case", "n-1", "none"] | list[Corridor | Name | int] = Field(
        default="from-case",
        description="The case's own list, every branch, none, or a list of corridors, "
        "branches by name or row, and DC lines by name",
    )
    exclude: list[Corridor | Name | int] = Field(
        default=[], description="Corridors, branches by name or row, and other outages by name, to leave out"
    )
    emergency_ratings: bool = Field(
        default=False, description="After an outage, use emergency ratings where there are any"
    )
    islanding: Literal["shed", "skip"] = Field(
        default="shed", description="Let each island balance alone after an outage that splits the grid, or skip it"
    )
    dc_line_outages: bool = Field(default=True, description='Under "n-1", whether existing and new DC lines fail too')
    contingency_weight: NonNegative = Field(
        default=0.001, description="The share of the time for which each outage lasts, unless its table gives one"
    )
    outage_table: str | None = Field(
        default=None, description="Further outages: a CSV file or workbook, a PSS/E .con file, or a MATPOWER table"
    )
    generator_outages: Literal["all"] | list[Name] = Field(default=[], description='Generator names, or "all"')
    shedding: Literal["after-outage", "preventive"] = Field(
        default="after-outage",
        description="Shed load only once an outage has happened, or beforehand so that none overloads anything",
    )
