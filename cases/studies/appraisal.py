"""The appraisal: what does each project save over the years, and does it pay?"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ..errors import Faults, nearest
from ..horizon.year import Block
from ..network.checks import check_has_costs
from ..network.settings import ZoneSettings
from ..players import MANY_PARTS
from ..sections import Name, Names, Section
from .ac_check import AcCheck, AcCheckSettings, read_ac_check
from .effort import Estimate
from .settings import StudySettings
from .study import Study, check_game, dc_study, read_settings_and_network

MAX_YEARS_AWAY = 200
"""From the first study year to a commissioning year. More is taken for a slip."""

USUAL_COALITIONS = ("none", "all", "reference")


class HourlySettings(Section):
    keep: bool = Field(default=True, description="Keep the prices, flows, outputs and levels of each step in the store")
    coalitions: dict[Name, Names] = Field(
        default={},
        description='The players of further coalitions to keep them for, beside "none", "all" and "reference"',
    )


class GainsByZone(ZoneSettings):
    gains: bool = Field(default=True, description="Price each dispatch, and split the savings by zone, party and hour")


class AppraisalSettings(StudySettings):
    kind: Literal["appraisal"] = Field(description="The question that is asked of the study")
    zones: GainsByZone = GainsByZone()
    hourly: HourlySettings = HourlySettings()
    ac_check: AcCheckSettings | None = None

    UNUSED: ClassVar[tuple[str, ...]] = ("options.build_epochs",)


class YearPart(NamedTuple):
    """Some blocks of one scenario."""

    scenario: int
    blocks: tuple[Block, ...]


def max_steps(parts: list[YearPart]) -> int:
    return max(sum(block.steps for block in part.blocks) for part in parts)


class Calendar(NamedTuple):
    study_years: list[int]
    """If the study has none, the earliest commissioning year, or else the year 1."""
    service: dict[str, tuple[int, int]]
    """By player, its commissioning year and its lifetime."""


@dataclass(frozen=True, eq=False)
class AppraisalStudy(Study):
    settings: AppraisalSettings
    ac_check: AcCheck | None = None

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *Study.FREE_KEYS,
        "ac_check",
        "economics",
        "hourly",
        "scenarios",
        "study_years",
    )

    def fingerprint(self) -> dict[str, Any]:
        """Neither a probability nor a date decides a solve, and the horizon's digests stand for the files."""
        return super().fingerprint() | {
            f"{noun} {at}": entry.model_dump(exclude={"probability", "year", "table", "network"})
            for noun, entries in (("scenario", self.settings.scenarios), ("study year", self.settings.study_years))
            for at, entry in enumerate(entries, start=1)
        }

    @property
    def reference(self) -> int:
        """The coalition that the reference grid has."""
        is_in = [self.options[player.options[0]].terms.in_reference for player in self.roster]
        return sum(flag << at for at, flag in enumerate(is_in))

    @property
    def hourly_coalitions(self) -> dict[str, int]:
        """By name, those whose steps are kept."""
        usual = zip(USUAL_COALITIONS, (0, (1 << len(self.roster)) - 1, self.reference), strict=True)
        found = {name: coalition for at, (name, coalition) in enumerate(usual) if coalition or not at}
        for name, members in self.settings.hourly.coalitions.items():
            found[name] = sum(1 << self.players.index(player) for player in set(members))
        return found if self.settings.hourly.keep else {}

    @cached_property
    def calendar(self) -> Calendar | None:
        """None for a study without any study year, commissioning year or lifetime."""
        terms = [option.terms for option in self.options]
        given = [each.commissioning_year for each in terms if each.commissioning_year is not None]
        if not (self.settings.study_years or given or any(each.lifetime_years for each in terms)):
            return None
        years = [each.year for each in self.settings.study_years] or [min(given, default=1)]
        return Calendar(years, {player.name: self.service(player.options[0], years[0]) for player in self.roster})

    def estimate(self, *, plain: bool = False) -> Estimate:
        """A screened or sampled game is played again among each smaller set of projects that serve together."""
        estimate = super().estimate(plain=plain)
        if not self.calendar or self.expected_choice.method not in ("screen", "sampled") or self.settings.game.keep:
            return estimate
        spans = [range(first, first + lifetime) for first, lifetime in self.calendar.service.values()]
        fleets = {tuple(year in span for span in spans) for own in spans for year in (own.start, own.stop)}
        further = sum(sum(fleet) / len(fleet) for fleet in fleets if not all(fleet))
        return estimate._replace(game_s=(1 + further) * estimate.game_s)

    def service(self, option: int, first_year: int) -> tuple[int, int]:
        terms = self.options[option].terms
        year = first_year if terms.commissioning_year is None else terms.commissioning_year
        return year, terms.lifetime_years or self.settings.economics.years

    def parts(self, blocks_per_part: int) -> list[YearPart]:
        return [
            YearPart(at, future.year.blocks[first : first + blocks_per_part])
            for at, future in enumerate(self.horizon.futures)
            for first in range(0, len(future.year.blocks), blocks_per_part)
        ]


def load_appraisal(document: dict[str, Any], path: Path) -> AppraisalStudy:
    faults = Faults()
    settings, network = read_settings_and_network(AppraisalSettings, document, path, faults)
    study = dc_study(settings, network, path, faults).as_kind(AppraisalStudy)
    if not (network.snapshots or any(each.cost_per_mwh for each in (*settings.scenarios, *settings.study_years))):
        check_has_costs(study.network, faults)
    blocks = sum(len(future.year.blocks) for future in study.horizon.futures)
    check_game(settings, len(study.roster), path, faults, blocks or MANY_PARTS)  # a faulty horizon has no blocks
    for player in study.roster if not faults.found else ():
        if len({study.options[at].terms.in_reference for at in player.options}) > 1:
            faults.add(f"{path}: groups.{player.name}", "either all of its options are in_reference, or none")
    if not faults.found:
        _check_dates(study, path, faults)
        _check_hourly_coalitions(study, path, faults)
    faults.raise_any()
    # The game is the mean of the study years. No date and no rate may bear on it, as its sample would then change.
    count = max(len(settings.study_years), 1)
    futures = tuple(replace(each, probability=each.probability / count) for each in study.horizon.futures)
    ac_check = read_ac_check(settings.ac_check, document, path)
    return replace(study, horizon=replace(study.horizon, futures=futures), ac_check=ac_check)


def _check_hourly_coalitions(study: AppraisalStudy, path: Path, faults: Faults) -> None:
    groups = {study.options[at].name: player.name for player in study.roster for at in player.options}
    for name, members in study.settings.hourly.coalitions.items():
        place = f"{path}: hourly.coalitions.{name}"
        if name in USUAL_COALITIONS:
            faults.add(place, "gridworth keeps a coalition of this name by itself; choose another")
        for member in (each for each in members if each not in study.players):
            if member in groups:
                faults.add(place, f"'{member}' plays only with its group; name '{groups[member]}'")
            else:
                faults.add(place, f"there is no player '{member}'{nearest(member, study.players)}")


def _check_dates(study: AppraisalStudy, path: Path, faults: Faults) -> None:
    if not study.calendar:
        return
    (first, *_), service = study.calendar
    for player in study.roster:
        if len({study.service(at, first) for at in player.options}) > 1:
            cause = "its options play as one, so they need the same commissioning_year and lifetime_years"
            faults.add(f"{path}: groups.{player.name}", cause)
        if abs((year := service[player.name][0]) - first) > MAX_YEARS_AWAY:
            cause = f"{year} is over {MAX_YEARS_AWAY} years from {first}, which is the study's first year"
            faults.add(f"{path}: option '{player.name}': commissioning_year", cause)
    for own, needed in np.array(study.players)[study.player_relations.required].tolist():
        if service[own][0] < service[needed][0]:
            cause = (
                f"it would serve from {service[own][0]}, but requires '{needed}', which comes in {service[needed][0]}"
            )
            faults.add(f"{path}: option '{own}': commissioning_year", cause)
