"""An appraisal, resolved against its network: its projects, outages and scenarios."""

import typing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...arrays import Flags, Floats, digest
from ...errors import Faults, state_count_fault
from ...network.checks import check_has_costs, supplied_buses
from ...network.edits import for_one_price_a_unit
from ...network.elements import Network
from ...network.lost_load_price import default_lost_load_price
from ...projects.catalogue import DcLine
from ...projects.option_table import read_option_table
from ...projects.options import Option, Player, note_idle_reinforcements, resolve_options, resolve_players
from ...projects.project import existing_storage, with_circuits
from ...time.axis import Block, TimeAxis
from ...time.economics import Cost
from ...time.periods import Periods
from ...time.supply import Supply, supply_of
from ..option_study import OptionStudy
from ..secure_operation import factor_bytes, studied_outages, with_convex_costs
from ..study import Study, read_settings_and_network
from .blocks import time_links, without_links_between_blocks
from .scenarios import Future, resolve_futures
from .settings import AnyOption, AppraisalSettings, Costed

PROCESS_BYTES = 200e6


class YearPart(NamedTuple):
    """Some blocks of one scenario."""

    scenario: int
    blocks: tuple[Block, ...]


@dataclass(frozen=True, eq=False)
class AppraisalStudy(OptionStudy):
    settings: AppraisalSettings
    supply: Supply
    futures: tuple[Future, ...]
    links_steps: bool

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *Study.FREE_KEYS,
        *("economics", "options", "option_table", "profiles.table", "scenarios", "security.outage_table"),
    )

    def fingerprint(self) -> dict[str, Any]:
        """What the projects cost decides no solve, and neither do the scenarios' probabilities."""
        found = super().fingerprint() | {"the outages": digest(self.outages)}
        for at, option in enumerate(self.options, start=1):
            terms = option.terms.model_dump(exclude=set(Costed.model_fields))
            found[f"option {at}"] = {"name": option.name, **terms}
        for at, scenario in enumerate(self.settings.scenarios, start=1):
            found[f"scenario {at}"] = scenario.model_dump(exclude={"probability", "table"})
        for future in self.futures:
            found |= {f"{name} of {future.name}": each for name, each in future.year.digests().items()}
            found[f"the blocks of {future.name}"] = digest(
                [(each.first_step, each.steps) for each in future.year.blocks]
            )
        return found

    def memory_bytes(self, *, plain: bool) -> tuple[float, float]:
        return PROCESS_BYTES + factor_bytes(self.grid, self.outages), PROCESS_BYTES

    @cached_property
    def can_harm(self) -> Flags:
        """Where a rating is lower after an outage, a new DC line that may fail adds a state in which that one holds."""
        can_harm, branches = super().can_harm.copy(), self.grid.branches
        if self.settings.security.emergency_ratings and (branches.emergency_rating_mva < branches.rating_mva).any():
            new_lines = [at for at, each in enumerate(self.projects) if isinstance(each.terms, DcLine)]
            failing = {at - len(self.grid.dc_lines) for outage in self.outages for at in outage.dc_lines}
            can_harm[[project for at, project in enumerate(new_lines) if at in failing]] = True
        return can_harm

    @cached_property
    def outage_weights(self) -> Floats:
        usual = self.settings.security.contingency_weight
        return np.array([usual if each.weight is None else each.weight for each in self.outages])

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
    network = with_convex_costs(for_one_price_a_unit(network, faults))
    options = _options(network, settings, path, faults)
    settings = _with_lost_load_price(settings, network)
    roster = resolve_players(options, settings.groups, str(path), faults)
    _check_roster(roster, options, settings, path, faults)
    grid = with_circuits(network, options)
    new_dc_lines = [each.name for each in options if isinstance(each.terms, DcLine)]
    network, outages, outage_notes = studied_outages(network, grid, settings.security, path, faults, new_dc_lines)
    if fault := state_count_fault(max(len(settings.scenarios), 1), len(outages)):
        faults.add(f"{path}: scenarios", fault)
        faults.raise_any()
    supply = supply_of(network, settings.profiles, faults)
    links = time_links(network, options, len(roster))
    futures, time_notes = resolve_futures(network, supply, settings, links, path, faults)
    if not (network.snapshots or any(each.cost_per_mwh for each in settings.scenarios)):
        check_has_costs(network, faults)
    faults.raise_any()
    if not settings.scenarios:
        prices = settings.prices.model_copy(update={"overload": futures[0].overload_price})
        settings = settings.model_copy(update={"prices": prices})
    notes = [*time_notes, *outage_notes, *note_idle_reinforcements(grid, options), *_notes(network, supply, futures)]
    is_one_block = all(len(future.year.blocks) == 1 for future in futures)
    if not is_one_block:
        network = without_links_between_blocks(
            network, is_chosen=bool(settings.blocks or settings.profiles.block_steps)
        )
    periods = Periods.scenarios([future.probability for future in futures])
    return AppraisalStudy(
        path.stem,
        settings,
        network,
        (*network.notes, *notes),
        TimeAxis(tuple(future.year.system for future in futures), periods),
        options,
        (*options, *existing_storage(network)),
        roster,
        with_circuits(network, options),
        outages,
        supply,
        futures,
        links.links_steps,
    )


def _with_lost_load_price(settings: AppraisalSettings, network: Network) -> AppraisalSettings:
    if settings.prices.load_curtailment is not None:
        return settings
    co2_per_t = max(settings.prices.co2_per_t, *(each.co2_per_t or 0.0 for each in settings.scenarios), 0.0)
    others = [price for scenario in settings.scenarios for price in scenario.cost_per_mwh.values()]
    price = default_lost_load_price(network, others, co2_per_t)
    return settings.model_copy(update={"prices": settings.prices.model_copy(update={"load_curtailment": price})})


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


def _notes(network: Network, supply: Supply, futures: tuple[Future, ...]) -> list[str]:
    notes = []
    if futures[0].year.profiles.steps == 1:
        notes.append("The study has a single time step, which stands for the whole year.")
    if len(cut_off := network.buses.name[~supplied_buses(network) & (network.buses.load_mw > 0)]):
        notes.append(f"Without projects, no generator can reach the load of bus {', '.join(cut_off)}, so it is shed.")
    if any(future.co2_per_t for future in futures) and not supply.co2_t_per_mwh.any():
        notes.append("CO2 has a price, but no generator has a co2_t_per_mwh.")
    return notes
