"""The one study: a network, its projects and their players, a horizon and outages. A kind is a question asked of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from ..arrays import Flags, Floats, digest
from ..economics import default_lost_load_price
from ..errors import Faults, state_count_fault
from ..horizon.blocks import without_links_between_blocks
from ..horizon.futures import Horizon, resolve_horizon
from ..horizon.periods import Period
from ..horizon.supply import Supply, supply_of
from ..network.checks import supplied_buses
from ..network.edits import prepare_network, with_convex_costs, with_finite_outputs
from ..network.elements import Network, Table
from ..network.outages import Outage
from ..network.settings import NetworkSettings
from ..network.topology import topology
from ..network.zones import Zones
from ..players import Choice, Player, resolve_players
from ..projects.catalogue import COST_KEYS, PLANNING_KEYS, ProjectType
from ..projects.option_table import read_option_table
from ..projects.options import (
    Project,
    existing_storage,
    note_idle_reinforcements,
    resolve_options,
    with_circuits,
    with_conductors,
)
from ..projects.relations import Relations, with_relations
from ..readers import existing_path, read_network
from ..readers.bus_table import with_zones
from ..readers.price_table import with_prices
from ..readers.study_file import validate
from ..security import factor_bytes, studied_outages
from .effort import Effort, Estimate, Sizes, effort_of, estimate_of
from .settings import StudySettings

PROCESS_BYTES = 200e6
MODEL_REVISION = 2
"""It rises with each change of the model that no key shows. A folder that names none is of revision 1."""
NOT_SOLVED_FROM = ("place", "latitude_deg", "longitude_deg", "length_km")
Settings = TypeVar("Settings", bound=StudySettings)
Kind = TypeVar("Kind", bound="Study")


class Origin(NamedTuple):
    """All that is needed to load a study again, perhaps with other keys."""

    document: dict[str, Any]
    path: Path
    is_file: bool


@dataclass(frozen=True, eq=False)
class Study:
    """A validated study. Make one with `load_study`."""

    name: str
    settings: StudySettings
    network: Network
    notes: tuple[str, ...]
    supply: Supply
    horizon: Horizon
    outages: tuple[Outage, ...] = ()
    options: tuple[Project[Any], ...] = ()
    roster: tuple[Player, ...] = ()
    existing: tuple[Project[Any], ...] = ()
    """The projects that are always there, such as the network's own stores."""
    unused: tuple[str, ...] = field(default=(), kw_only=True)
    """The keys of its file that have no bearing on its kind's question."""
    origin: Origin | None = field(default=None, kw_only=True, repr=False)

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *("currency", "game", "network.source", "network.price_table", "network.substations", "solve"),
        *("options", "option_table", "profiles.table", "security.outage_table", "zones.table"),
    )
    """Keys that may change between two runs into one folder: stored solves stay right, or a digest stands for them."""

    def as_kind(self, kind: type[Kind], **more: Any) -> Kind:
        return kind(**{each.name: getattr(self, each.name) for each in fields(self)} | more)

    @cached_property
    def projects(self) -> tuple[Project[Any], ...]:
        return (*self.options, *self.existing)

    @cached_property
    def grid(self) -> Network:
        """The network with every new circuit."""
        return with_circuits(self.network, self.options)

    @cached_property
    def zones(self) -> Zones:
        return Zones.of(self.network)

    @property
    def players(self) -> tuple[str, ...]:
        return tuple(player.name for player in self.roster)

    @cached_property
    def player_of_option(self) -> list[int]:
        player_of = {option: at for at, player in enumerate(self.roster) for option in player.options}
        return [player_of[option] for option in range(len(self.options))]

    @cached_property
    def relations(self) -> Relations:
        """Which options can be built together."""
        return Relations.of(self.options)

    @cached_property
    def player_relations(self) -> Relations:
        """Which coalitions can be built, where each option has a player."""
        return Relations.of(self.options, self.player_of_option)

    @cached_property
    def can_harm(self) -> Flags:
        """By project. Where a rating is lower after an outage, a new DC line that may fail adds a state in which that
        one holds."""
        can_harm, branches = np.array([each.terms.can_harm for each in self.projects], dtype=bool), self.grid.branches
        if self.settings.security.emergency_ratings and (branches.emergency_rating_mva < branches.rating_mva).any():
            new_lines = [at for at, each in enumerate(self.projects) if each.terms.IS_LINK]
            failing = {at - len(self.grid.dc_lines) for outage in self.outages for at in outage.dc_lines}
            can_harm[[project for at, project in enumerate(new_lines) if at in failing]] = True
        return can_harm

    @property
    def harmful_players(self) -> tuple[str, ...]:
        return tuple(player.name for player in self.roster if self.can_harm[list(player.options)].any())

    @property
    def sites(self) -> dict[str, list[list[int]]]:
        """By player, the buses of each of its options."""
        return {player.name: [list(self.options[at].buses) for at in player.options] for player in self.roster}

    def built(self, coalition: int) -> Flags:
        """By project."""
        own = [coalition >> player & 1 for player in self.player_of_option]
        return np.array(own + [1] * len(self.existing), dtype=bool)

    def reconductored(self, is_built: Flags) -> Self:
        """With the impedances that these projects give its network."""
        network = with_conductors(self.network, self.projects, is_built)
        return self if network is self.network else replace(self, network=network)

    @cached_property
    def changes_impedance(self) -> Flags:
        """By project."""
        return np.array([bool(each.terms.new_impedance) for each in self.projects], dtype=bool)

    @cached_property
    def outage_weights(self) -> Floats:
        usual = self.settings.security.contingency_weight
        return np.array([usual if each.weight is None else each.weight for each in self.outages])

    @cached_property
    def _block_steps(self) -> list[int]:
        return [block.steps for future in self.horizon.futures for block in future.year.blocks]

    @property
    def solved_steps(self) -> int:
        """Of one coalition, in all futures."""
        return sum(self._block_steps)

    @property
    def sizes(self) -> Sizes:
        return Sizes(
            branches=len(self.grid.branches),
            outages=len(self.outages),
            projects=len(self.projects),
            steps=self.solved_steps,
            block_steps=max(self._block_steps),
            is_ac=getattr(self.settings, "model", "dc") != "dc",
            limits_redispatch=getattr(self.settings.security, "redispatch_limit_mw", None) is not None,
        )

    @cached_property
    def effort(self) -> Effort:
        return effort_of(self.settings.kind, self.sizes)

    @property
    def expected_players(self) -> int:
        """In each part of its game."""
        return len(self.roster)

    @cached_property
    def expected_choice(self) -> Choice:
        return self.settings.game.chosen([self.expected_players] * len(self._block_steps), self.effort.coalition_s)

    def estimate(self, *, plain: bool = False) -> Estimate:
        return estimate_of(self.sizes, self.effort, self.expected_choice, self.memory_bytes(plain=plain), plain=plain)

    def memory_bytes(self, *, plain: bool) -> tuple[float, float]:
        """The least that one worker will need, and that the driver will."""
        return PROCESS_BYTES + factor_bytes(self.grid, self.outages), PROCESS_BYTES

    def used_keys(self) -> dict[str, Any]:
        """Each key that the kind uses, given or by default, as JSON data."""
        keys = self.settings.model_dump(mode="json")
        for section, _, key in (each.rpartition(".") for each in self.settings.UNUSED):
            if isinstance(table := keys.get(section) if section else keys, dict):
                del table[key]
        return keys

    def fingerprint(self) -> dict[str, Any]:
        """Each setting that decides the solves, and a digest of each column of data, by name. What a whole project
        costs decides none."""
        found = {
            key: value
            for key, value in _flattened(self.used_keys())
            if not any(key == free or key.startswith((f"{free}.", f"{free}[")) for free in self.FREE_KEYS)
            and not key.endswith("].network")
        }
        for at, option in enumerate(self.options, start=1):
            terms = option.terms.model_dump(exclude={*COST_KEYS, *PLANNING_KEYS, "in_reference"})
            found |= _flattened(terms | {"name": option.name}, f"options[{at}]")
        found |= self.horizon.digests() | {"the outages": digest(self.outages)}
        for (period, scenario), own in self.network.variants.items():
            found |= _network_digests(own, f" in {scenario} of period {period + 1}")
        return found | _network_digests(self.network)


def _network_digests(network: Network, suffix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for table_name, table in network.tables.items():
        found |= table_digests(table_name, table)
    if snapshots := network.snapshots:
        series = {name: {key: each.tobytes() for key, each in own.items()} for name, own in snapshots.series.items()}
        hours = [
            each.tolist() for each in (snapshots.weight_h, snapshots.step_h, snapshots.energy_h) if each is not None
        ]
        found["time series"] = digest((hours, series, snapshots.sizes))
    found["outage list"] = digest(network.outages)
    found["energy limits"] = digest(network.energy_limits)
    found["price of lost load"] = network.lost_load_price
    found["base power"] = network.base_mva
    found["shedding power factor"] = network.shedding_power_factor
    return {f"the network's {name}{suffix}": value for name, value in found.items()}


def table_digests(label: str, table: Table) -> dict[str, str]:
    return {
        f"{label} ({name})": digest((values + 0.0 if values.dtype == float else values).tolist())  # -0.0 is 0.0
        for name, values in table.columns()
        if name not in NOT_SOLVED_FROM
    }


def read_settings_and_network(
    model: type[Settings], document: dict[str, Any], path: Path, faults: Faults
) -> tuple[Settings, Network]:
    """Both, as far as they can be made with `faults` still open. Raises all faults so far if either cannot."""
    settings = validate(model, document, path, faults)
    if settings and any(fault.startswith((f"{path}: game:", f"{path}: game.")) for fault in faults.found):
        # The default method has taken the place of the faulty keys, and the user did not ask for its limits.
        lenient = settings.game.model_copy(update={"method": "plan", "keep": None, "budget": None})
        settings = settings.model_copy(update={"game": lenient})
    edits = settings.network if settings else validate(NetworkSettings, document.get("network"), path, Faults())
    network = None
    if edits:
        with faults.collecting():
            purpose = replace(model.purpose(document), ignored=frozenset(edits.ignore))

            def read(source: str, hour: int, place: str) -> Network:
                as_read = with_prices(
                    read_network(source, path.parent, hour, place, purpose), edits.price_table, path, purpose
                )
                return prepare_network(as_read, edits, str(path), purpose)

            first = read(edits.source, edits.hour, f"{path}: network.source")
            settings, network = settings.with_futures(first, read, path) if settings else (None, first)
    if network and (zones := getattr(settings, "zones", None)) and zones.table is not None:
        assert edits
        with faults.collecting():
            network = with_zones(network, existing_path(zones.table, path.parent, f"{path}: zones.table: "), edits)
    if settings is None or network is None:
        faults.raise_any()
    assert settings is not None and network is not None
    return settings, network


def read_options(
    settings: StudySettings, network: Network, path: Path, faults: Faults, more: Sequence[tuple[ProjectType, str]] = ()
) -> tuple[Project[Any], ...]:
    """Those of the study file, of its table, and any `more` that a kind makes, each with its place for messages."""
    entries: list[tuple[ProjectType, str]] = [(each, f"{path}: option '{each.name}'") for each in settings.options]
    if settings.option_table is not None:
        with faults.collecting():
            entries += read_option_table(settings.option_table, network, path)
    for entry, place in entries:
        if entry.NEEDS_AC and getattr(settings, "model", "dc") != "ac":
            faults.add(
                place, f'a {entry.NOUN} needs kind = "investment" with model = "ac", as DC has no reactive power'
            )
    options = resolve_options(network, [*entries, *more], settings.economics, faults)
    return with_relations(options, settings.groups, {entry.name: place for entry, place in (*more, *entries)}, faults)


def check_game(settings: StudySettings, player_count: int, path: Path, faults: Faults, part_count: int = 1) -> None:
    if fault := settings.game.fault_with(player_count, part_count):
        faults.add(f"{path}: game", fault)
    if settings.kind == "appraisal" and settings.game.method == "plan" and settings.game.keep:
        faults.add(f"{path}: game.keep", 'in an appraisal, the "plan" has every project; use method = "screen"')


def dc_study(
    settings: StudySettings,
    network: Network,
    path: Path,
    faults: Faults,
    *,
    more_options: Sequence[tuple[ProjectType, str]] = (),
    groups_play: bool = True,
    periods: Sequence[Period] = (),
) -> Study:
    """The study as the DC kernel operates it, over whole years. A plan gives its nodes or stages. Faults may
    still be open in `faults`, and the study is then incomplete."""
    network = with_convex_costs(with_finite_outputs(network, faults))
    options = read_options(settings, network, path, faults, more_options)
    _check_over_time(network, options, path, faults)
    _check_corrective_links(network, options, path, faults)
    roster = resolve_players(options, settings.groups if groups_play else {}, str(path), faults)
    _check_groups(options, roster, path, faults)
    grid = with_circuits(network, options)
    network, outages, notes = studied_outages(network, grid, settings.security, path, faults, options)
    if fault := state_count_fault(len(settings.futures) * max(len(settings.study_years), 1), len(outages)):
        faults.add(f"{path}: scenarios", fault)
        faults.raise_any()
    supply = supply_of(network, settings.profiles, faults)
    settings = with_lost_load_price(settings, network, options, periods)
    horizon, time_notes = resolve_horizon(network, supply, settings, options, len(roster), path, faults, periods)
    if not (settings.scenarios or settings.study_years) and horizon.futures:
        settings = settings.with_prices(overload=horizon.futures[0].overload_price)
    notes = [*time_notes, *notes, *note_idle_reinforcements(grid, options), *_notes(network, supply, options, horizon)]
    if any(len(future.year.blocks) > 1 for future in horizon.futures):
        is_chosen = bool(settings.blocks or settings.profiles.block_steps)
        is_chosen |= any(len(future.year.profiles.calendar.jumps) for future in horizon.futures)
        network = without_links_between_blocks(network, is_chosen=is_chosen)
    stores = tuple(existing_storage(network))
    return Study(
        path.stem, settings, network, (*network.notes, *notes), supply, horizon, outages, options, roster, stores
    )


def with_lost_load_price(
    settings: Settings, network: Network, projects: Sequence[Project[Any]], periods: Sequence[Period] = ()
) -> Settings:
    """If the study gives none, one that lies well above every other price in it."""
    if settings.prices.load_curtailment is not None:
        return settings
    futures = [*settings.futures, *settings.study_years]
    co2_per_t = max([settings.prices.co2_per_t, *(each.co2_per_t or 0.0 for each in futures)])
    others = [price for each in (*futures, *(own.changes for own in periods)) for price in each.cost_per_mwh.values()]
    others += [project.terms.price_per_mwh(co2_per_t) for project in projects]
    networks = set(network.variants.values()) or {network}
    return settings.with_prices(
        load_curtailment=max(default_lost_load_price(each, others, co2_per_t) for each in networks)
    )


def _check_groups(options: Sequence[Project[Any]], roster: Sequence[Player], path: Path, faults: Faults) -> None:
    """A group is built as a whole, which may rule out a player whose options could each be built."""
    if len(roster) < len(options) and not faults.found:
        owner = {option: at for at, player in enumerate(roster) for option in player.options}
        relations = Relations.of(options, [owner[option] for option in range(len(options))])
        for name, cause in relations.faults([player.name for player in roster]).items():
            faults.add(f"{path}: groups: player '{name}'", cause)


def _check_over_time(network: Network, options: Sequence[Project[Any]], path: Path, faults: Faults) -> None:
    for option in {each.terms.name: each.terms for each in options}.values():
        place = f"{path}: option '{option.name}'"
        for key, cause in option.faults_over_time().items():
            faults.add(f"{place}: {key}", cause)
        if option.emits and network.energy_limits:
            cause = "its emissions would not count in the network's limits on energy or CO2"
            faults.add(place, f'{cause}; network.ignore = ["energy-limits"] solves without those')


def _check_corrective_links(network: Network, options: Sequence[Project[Any]], path: Path, faults: Faults) -> None:
    for link in (each for each in options if each.terms.IS_LINK and each.terms.corrective):
        if np.ptp(topology(network).island[list(link.buses)]):
            cause = "the existing AC grid does not join its ends, so nothing could make up for its move"
            faults.add(f"{path}: option '{link.name}': corrective", cause)


def _notes(network: Network, supply: Supply, options: Sequence[Project[Any]], horizon: Horizon) -> list[str]:
    notes, emits = [], supply.co2_t_per_mwh.any() or any(each.terms.emits for each in options)
    if any(future.year.profiles.steps == 1 for future in horizon.futures):
        notes.append("The study has a single time step, which stands for the whole year.")
    if len(cut_off := network.buses.name[~supplied_buses(network) & (network.buses.load_mw > 0)]):
        notes.append(f"Without projects, no generator can reach the load of bus {', '.join(cut_off)}, so it is shed.")
    if any(future.co2_per_t for future in horizon.futures) and not emits:
        notes.append("CO2 has a price, but no generator has a co2_t_per_mwh.")
    return notes


def _flattened(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _flattened(value, f"{prefix}.{key}" if prefix else key)
    elif isinstance(node, list) and any(isinstance(entry, dict) for entry in node):
        for position, entry in enumerate(node, start=1):
            yield from _flattened(entry, f"{prefix}[{position}]")
    else:
        yield prefix, node
