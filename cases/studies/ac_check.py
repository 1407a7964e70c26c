"""The keys of an appraisal's AC check, and the appraisal's input as AC needs it. The game never sees that reading, so
asking for the check changes none of its solves."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ..arrays import digest
from ..errors import Faults, InputError, nearest
from ..network.elements import Network
from ..network.unmodelled import IGNORABLE, Purpose, described
from ..sections import Efficiency, Name, NonNegative, Section
from .investment.scenarios import hours_of_the_year
from .investment.settings import InvestmentSettings
from .investment.study import InvestmentStudy
from .settings import StudySettings
from .study import dc_study, read_settings_and_network

SHARED_KEYS = (
    *("network", "options", "option_table", "groups", "profiles", "blocks", "scenarios", "study_years"),
    *("security", "prices", "solve"),
)
"""Those of the appraisal that are read once more."""


class AcCheckSettings(Section):
    hours: int = Field(default=4, ge=1, description="How many steps are checked in AC: those that stress the grid")
    steps: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = Field(
        default=None, description="In place of that, the rows of the profile table or the snapshots to check, from 1"
    )
    outages: int | None = Field(
        default=None,
        ge=0,
        description="Check only so many in each step: those that interrupt most power without projects, and beside "
        "them the projects' own. Default: all",
    )
    voltage_margin_pu: NonNegative = Field(default=0.0, description="How far the voltage band widens after an outage")
    power_factor: Efficiency | None = Field(
        default=None, description="The lagging power factor of each load that has no reactive power in the network"
    )
    idle_units: bool = Field(
        default=True, description="Whether a generator that the dispatch leaves at 0 MW gives reactive power"
    )
    ignore: list[Name] = Field(default=[], description="As network.ignore, for what would change only the AC check")

    @model_validator(mode="after")
    def _chooses_its_steps_once(self) -> Self:
        if self.steps and "hours" in self.model_fields_set:
            raise ValueError("give either hours or steps")
        return self


class _SettingsInAc(InvestmentSettings):
    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        return replace(StudySettings.purpose(document), is_ac=True)


class AcCheck(NamedTuple):
    settings: AcCheckSettings
    study: InvestmentStudy
    """Its scenarios are all the steps that may be checked."""
    digest: str
    """Of all that decides a state's result beyond the appraisal's fingerprint."""
    notes: list[str]

    @property
    def hour_count(self) -> int:
        count = len(self.study.scenarios)
        return count if self.settings.steps else min(self.settings.hours, count)


def read_ac_check(keys: AcCheckSettings | None, document: dict[str, Any], path: Path) -> AcCheck | None:
    """`document` is that of a valid appraisal."""
    if keys is None:
        return None
    shared = {key: document[key] for key in SHARED_KEYS if key in document}
    security = shared.get("security", {}) | {"voltage_margin_pu": keys.voltage_margin_pu, "normal_weight": 1.0}
    shared |= {"kind": "investment", "objective": "curtailment", "security": security}
    faults = Faults()
    try:
        study = dc_study(*read_settings_and_network(_SettingsInAc, shared, path, faults), path, faults)
        faults.raise_any()
    except InputError as error:
        raise InputError(
            *(f"{fault}. The DC game does without this, but ac_check does not" for fault in error.faults)
        ) from None
    hours = hours_of_the_year(study.horizon, keys.steps, f"{path}: ac_check.steps", faults)
    _check_data(keys, study.network, study.settings.ignored, f"{path}: ac_check", faults)
    faults.raise_any()
    data = {name: each for name, each in study.fingerprint().items() if name.startswith("the network's")}
    subject = data, keys.model_dump(include={"voltage_margin_pu", "power_factor", "idle_units"}), study.settings.solve
    in_ac = study.as_kind(InvestmentStudy, scenarios=tuple(hours), has_a_year=True)
    return AcCheck(keys, in_ac, digest(subject), _notes(keys, study.network))


def _check_data(keys: AcCheckSettings, network: Network, ignored: list[str], place: str, faults: Faults) -> None:
    series = network.snapshots.series.get("load_mvar", {}) if network.snapshots else {}
    if not (keys.power_factor or network.buses.load_mvar.any() or any(each.any() for each in series.values())):
        remedy = "Give its buses a load_mvar, or assume one with a key such as ac_check.power_factor = 0.95"
        faults.add(place, f"no load of the network has any reactive power, so it lacks the data for AC. {remedy}")
    left_out = described(network.unmodelled)
    for name in (each for each in keys.ignore if each not in (*IGNORABLE, *left_out)):
        faults.add(f"{place}.ignore", f"nothing goes by the name '{name}'{nearest(name, IGNORABLE)}")
    if refused := [name for name in left_out if name not in (*ignored, *keys.ignore)]:
        listed = "".join(f"\n    {name}: {left_out[name]}" for name in refused)
        remedy = f"To check without it, set ac_check.ignore = {json.dumps([*keys.ignore, *refused])}"
        faults.add(place, f"this would change the result, and the check does not model it:{listed}\n  {remedy}")


def _notes(keys: AcCheckSettings, network: Network) -> list[str]:
    units, notes = network.generators, []
    is_unlimited = np.isinf(units.q_max_mvar) & ~np.isin(np.arange(len(units)), network.capability_limits[0])
    if is_unlimited.any():
        notes.append(
            f"Of {len(units):,} generators, {is_unlimited.sum():,} have no reactive limit, so each holds its voltage "
            "whatever that takes."
        )
    if not network.branches.r_pu.any():
        notes.append("No branch has a resistance, so there are no losses.")
    if keys.power_factor:
        notes.append(f"A load without reactive power is given a power factor of {keys.power_factor:g}.")
    left_out = described(network.unmodelled)
    return notes + [f'Ignored, "{name}": {left_out[name]}.' for name in keys.ignore if name in left_out]
