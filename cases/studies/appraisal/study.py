"""An appraisal, resolved against its network: its projects, outages and scenarios."""

import typing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...arrays import Flags
from ...digests import digest
from ...errors import Faults, count_of
from ...network.checks import check_has_costs, supplied_buses
from ...network.edits import for_one_price_a_unit, without_angle_limits
from ...network.elements import Network
from ...projects.catalogue import ExistingStorage, ShiftableDemand, Storage
from ...projects.option_table import read_option_table
from ...projects.options import Option, Player, note_idle_reinforcements, resolve_options, resolve_players
from ...projects.project import Project, with_circuits
from ...time.axis import Block, TimeAxis
from ...time.economics import Cost
from ...time.periods import Periods
from ...time.supply import Supply, supply_of
from ..option_study import OptionStudy
from ..preventive import factor_bytes, preventive_outages
from ..study import Study, read_settings_and_network
from .scenarios import Future, resolve_futures
from .settings import AnyOption, AppraisalSettings, Costed

PROCESS_BYTES = 200e6
METRICS = ("co2", "spilled", "unserved")
"""What each dispatch measures beside its cost."""


class YearPart(NamedTuple):
    """Some blocks of one scenario."""

    scenario: int
    blocks: tuple[Block, ...]


@dataclass(frozen=True, eq=False)
class AppraisalStudy(OptionStudy):
    settings: AppraisalSettings
    supply: Supply
    futures: tuple[Future, ...]

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *Study.FREE_KEYS,
        *("economics", "options", "option_table", "profiles.table", "scenarios", "security.outage_table"),
    )

    def fingerprint(self) -> dict[str, Any]:
        """What the projects cost decides no solve, and neither do the scenarios' probabilities."""
        found = super().fingerprint() | {"the outages": digest(self.outages)}
        for at, option in enumerate(self.options, start=1):
            terms = option.terms.model_dump(exclude=set(Costed.model_fields), exclude_defaults=True)
            found[f"option {at}"] = {"name": option.name, **terms}
        for at, scenario in enumerate(self.settings.scenarios, start=1):
            found[f"scenario {at}"] = scenario.model_dump(exclude={"probability", "table"}, exclude_defaults=True)
        for future in self.futures:
            found |= {f"{name} of {future.name}": each for name, each in future.year.digests().items()}
        return found

    def memory_bytes(self, *, plain: bool) -> tuple[float, float]:
        return PROCESS_BYTES + factor_bytes(self.grid, self.outages), PROCESS_BYTES

    @property
    def reference(self) -> int:
        """The coalition that the reference grid has."""
        is_in = [self.options[player.options[0]].terms.in_reference for player in self.roster]
        return sum(flag << at for at, flag in enumerate(is_in))

    @cached_property
    def is_renewable(self) -> Flags:
        """By unit. In a network with its own series, these are the units that emit nothing and whose output varies."""
        varying = list(self.network.snapshots.series["available"]) if self.network.snapshots else []
        return self.supply.is_renewable | (np.isin(self.supply.name, varying) & (self.supply.co2_t_per_mwh == 0))

    def parts(self, blocks_per_part: int) -> list[YearPart]:
        return [
            YearPart(at, future.year.blocks[first : first + blocks_per_part])
            for at, future in enumerate(self.futures)
            for first in range(0, len(future.year.blocks), blocks_per_part)
        ]


def load_appraisal(document: dict[str, Any], path: Path) -> AppraisalStudy:
    faults = Faults()
    settings, network = read_settings_and_network(AppraisalSettings, document, path, faults)
    network = for_one_price_a_unit(network, faults)
    options = _options(network, settings, path, faults)
    roster = resolve_players(options, settings.groups, str(path), faults)
    _check_roster(roster, options, settings, path, faults)
    grid, notes = without_angle_limits(with_circuits(network, options), "an appraisal")
    outages, outage_notes = preventive_outages(network, grid, settings.security, path, faults)
    supply, supply_notes = supply_of(network, settings.profiles, faults)
    links_steps = bool(len(network.storage)) or any(
        isinstance(each.terms, Storage | ShiftableDemand) for each in options
    )
    futures, time_notes = resolve_futures(network, supply, settings, path, faults, links_steps=links_steps)
    if not (network.snapshots or any(each.cost_per_mwh for each in settings.scenarios)):
        check_has_costs(network, faults)
    faults.raise_any()
    is_one_block = all(len(future.year.blocks) == 1 for future in futures)
    notes += [*time_notes, *supply_notes, *outage_notes, *note_idle_reinforcements(grid, options)]
    notes += _notes(network, supply, futures, is_one_block)
    periods = Periods.scenarios([future.probability for future in futures])
    time = TimeAxis(tuple(future.year.system for future in futures), periods)
    projects = (*options, *_existing_storage(network, is_one_block))
    return AppraisalStudy(
        path.stem,
        settings,
        network,
        (*network.notes, *notes),
        time,
        options,
        projects,
        roster,
        grid,
        outages,
        supply,
        futures,
    )


def _options(network: Network, settings: AppraisalSettings, path: Path, faults: Faults) -> tuple[Option, ...]:
    entries: list[tuple[Costed, str]] = [(entry, f"{path}: option '{entry.name}'") for entry in settings.options]
    if settings.option_table is not None:
        with faults.collecting():
            entries += read_option_table(settings.option_table, typing.get_args(AnyOption), network, path)
    costed = [(entry, Cost(entry.capital_cost, entry.upkeep_per_year), place) for entry, place in entries]
    return resolve_options(network, costed, faults)


def _check_roster(
    roster: tuple[Player, ...], options: tuple[Option, ...], settings: AppraisalSettings, path: Path, faults: Faults
) -> None:
    if fault := settings.game.fault_with(len(roster)):
        faults.add(f"{path}: game", fault)
    for player in roster if not faults.found else ():
        if len({options[at].terms.in_reference for at in player.options}) > 1:
            faults.add(f"{path}: groups.{player.name}", "either all of its options are in_reference, or none")


def _existing_storage(network: Network, is_one_block: bool) -> list[Project[Any]]:
    """A store's initial energy holds only where the whole year is one block."""
    table = dict(network.storage.columns())
    table["charge_mw"] = np.where(np.isnan(table["charge_mw"]), table["power_mw"], table["charge_mw"])
    table["initial_mwh"] = np.where(is_one_block, table["initial_mwh"], np.nan)
    return [
        Project(
            name,
            ExistingStorage.model_construct(None, **{key: table[key][at] for key in ExistingStorage.model_fields}),
            (network.bus_index[table["bus"][at]],),
        )
        for at, name in enumerate(network.storage.name.tolist())
    ]


def _notes(network: Network, supply: Supply, futures: tuple[Future, ...], is_one_block: bool) -> list[str]:
    storage, year, notes = network.storage, futures[0].year, []
    if not network.snapshots and (must_run := int(np.sum(supply.min_mw > 0))):
        notes.append(f"The least outputs of {count_of(must_run, 'generator')} are taken as 0: units may be off.")
    if year.profiles.steps == 1:
        notes.append("The study has a single time step, which stands for the whole year.")
    block_h = max(year.step_h(block.rows).sum() for block in year.blocks)
    is_held_back = (storage.energy_mwh > storage.power_mw * block_h) | ~np.isnan(storage.initial_mwh)
    if is_held_back.any() and not is_one_block:
        notes.append(
            f"Every store ends each block as it began, so none carries energy for more than {block_h:g} hours, and no "
            f"initial energy is used. That matters for {', '.join(storage.name[is_held_back])}. "
            "profiles.block_steps makes the blocks longer."
        )
    if len(cut_off := network.buses.name[~supplied_buses(network) & (network.buses.load_mw > 0)]):
        notes.append(f"Without projects, no generator can reach the load of bus {', '.join(cut_off)}, so it is shed.")
    if any(future.prices.co2_per_t for future in futures) and not supply.co2_t_per_mwh.any():
        notes.append("CO2 has a price, but no generator has a co2_t_per_mwh.")
    return notes
