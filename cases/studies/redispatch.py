"""A redispatch study: its keys, and its players and operators located in the network."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ..arrays import Flags, digest
from ..economics import default_lost_load_price
from ..errors import MAX_EXACT_PLAYERS, MAX_PLAYERS, Faults, InputError, nearest, some_of
from ..horizon.blocks import MAX_COUNTED_PLAYERS, in_blocks, time_links, without_links_between_blocks
from ..horizon.futures import Future, Horizon
from ..horizon.profiles import ProfileSettings
from ..horizon.supply import System, supply_of
from ..horizon.year import Block, Year, read_year
from ..network.checks import check_dc_model, check_has_costs
from ..network.edits import with_convex_costs, without_energy_limits, without_ramps
from ..network.elements import Network, StorageUnits
from ..network.outages import Outage
from ..network.settings import Security, ZoneSettings
from ..network.topology import topology
from ..network.unmodelled import Purpose
from ..projects.options import existing_storage
from ..readers import existing_path
from ..readers.bus_table import read_bus_labels
from ..sections import Name, Section
from ..security import studied_outages
from .effort import congested_branches
from .redispatch_market import MarketSettings, Trade, read_trade
from .settings import AcSettings
from .study import Study, check_game, read_options, read_settings_and_network

UNBALANCED_SHARE = 0.1
Steps = Literal["apart", "together"]


class CongestionSettings(Section):
    players: Literal["power-flow", "unconstrained-opf"] | list[int | str] = Field(
        default="power-flow",
        description="Where overloaded branches are looked for, or a list of branch rows or names. "
        "A network without a dispatch has no power flow, and starts from its unconstrained optimum",
    )
    outside_limit: Literal["removed", "power-flow"] = Field(
        default="removed", description="A lifted limit is gone, or rises to the branch's loading in the power flow"
    )
    steps: Steps | None = Field(
        default=None,
        description="Redispatch each time step alone, while stores keep the market's schedule, or the steps of a block "
        "as one. Default: together only where ramps or limits on energy link them",
    )
    compared_stores: list[Name] = Field(
        default=[], description="Stores among the options or in the network. The bill is found without and with each"
    )


class OperatorSettings(Section):
    table: str | None = Field(default=None, description="A table with the columns bus and operator. Default: areas")
    tie_lines: dict[str, Annotated[float, Field(ge=0, le=1)]] = Field(
        default={}, description="By branch row, the share of the operator at the from end. Default: 0.5"
    )


class RedispatchSettings(AcSettings):
    kind: Literal["redispatch"] = Field(description="The question that is asked of the study")
    model: Literal["ac", "dc", "both"] = Field(
        default="ac",
        description='The power flow equations. Outages, a zonal market, or steps played together make it "dc"',
    )
    congestion: CongestionSettings = CongestionSettings()
    market: MarketSettings = MarketSettings()
    operators: OperatorSettings = OperatorSettings()
    zones: ZoneSettings = ZoneSettings()

    UNUSED: ClassVar[tuple[str, ...]] = (
        *("options", "option_table", "groups", "blocks", "scenarios", "study_years", "economics"),
        *("prices.load_curtailment", "prices.co2_per_t", "security.contingency_weight"),
    )

    @classmethod
    def unused_in(cls, document: dict[str, Any]) -> tuple[str, ...]:
        compares = _section(document, "congestion").get("compared_stores")
        return tuple(key for key in cls.UNUSED if not (compares and key in ("options", "option_table")))

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        """A network with several snapshots is played in all of them, unless the study speaks of a single hour."""
        has_hour = "hour" in _section(document, "network")
        return replace(
            super().purpose(document),
            is_market=True,
            over_time="profiles" in document and not (has_hour and "table" in _section(document, "profiles")),
            takes_snapshots=not has_hour and "power-flow" not in _section(document, "congestion").values(),
        )


def _section(document: dict[str, Any], name: str) -> dict[str, Any]:
    return own if isinstance(own := document.get(name), dict) else {}


@dataclass(frozen=True)
class Congestion:
    """What must be known of a part before its game is played. It is JSON data, and the lists are by player."""

    branches: list[int]
    loading_mva: list[float]
    excess_mva: list[float]
    """These two are of the starting dispatch, in the worst state and step. The excess is that over the rating."""
    lifted_mva: list[list[float]] | None
    """The limits of players outside a coalition, in the intact grid and after an outage. None if they have none."""
    unconstrained_cost: float
    constrained_cost: float
    overload_mw: float
    """What remains after outages with all limits kept, summed over the branches."""
    shortfall_mw: list[tuple[int, float]]
    """Each generator that must give way, and by how much it falls short of its minimum output. In a block, the
    generators of one step follow those of the step before."""
    export_mw: list[float]
    """In a zonal market, what each zone sends out on AC branches, as the mean of the steps."""
    store_mw: list[float] = field(default_factory=list)
    """By store, what it gives, if it keeps the market's schedule."""


class ComparedStores(NamedTuple):
    network: Network
    """With all of them. The network's own stores come first."""
    year: Year
    """In the blocks that all these stores call for, so that every variant has the same."""


@dataclass(frozen=True, eq=False)
class RedispatchStudy(Study):
    settings: RedispatchSettings
    _: KW_ONLY
    listed_players: tuple[int, ...] | None
    """Positions among the branches in service, if the study lists its players."""
    bus_operators: tuple[str, ...]
    from_end_shares: dict[int, float]
    is_a_year: bool
    """Whether each block of its horizon is a game of its own."""
    scheduled_blocks: tuple[Block, ...] = ()
    """Those over which the market schedules the stores, if the steps are played apart."""
    trade: Trade | None = None
    """If the market is zonal."""
    compared: ComparedStores | None = None

    FREE_KEYS: ClassVar[tuple[str, ...]] = (*Study.FREE_KEYS, "operators", "congestion.compared_stores")

    def fingerprint(self) -> dict[str, Any]:
        found = super().fingerprint() | {"a year": self.is_a_year}
        if self.settings.congestion.steps is None:  # nothing links the steps, so neither key decides a solve
            del found["congestion.steps"], found["profiles.block_steps"]
        if self.trade:
            found["the zones"] = digest(self.zones.of_bus.tolist())
        if self.scheduled_blocks:
            found["the blocks of the stores' schedule"] = digest([each.first_step for each in self.scheduled_blocks])
        return found

    @property
    def year(self) -> Year | None:
        return self.horizon.futures[0].year if self.is_a_year else None

    @property
    def parts(self) -> tuple[Block, ...]:
        """Each has one step, unless the study `plays_blocks`."""
        return self.horizon.futures[0].year.blocks

    @property
    def plays_blocks(self) -> bool:
        return self.is_a_year and self.settings.congestion.steps == "together"

    @property
    def needs_kernel(self) -> bool:
        """Whether only the DC kernel can state its dispatch."""
        return bool(self.outages or self.trade) or self.plays_blocks

    @cached_property
    def offers_may_tie(self) -> bool:
        """Whether its DC market is an LP's in part, and so may have several optima."""
        network = self.network
        linear = len(network.renewables) + sum(curve.degree <= 1 for curve in network.generators.cost)
        return (linear > 1 or len(network.dc_lines) > 0) and with_convex_costs(network) is network

    def with_stores(self, is_kept: Flags, steps: Steps) -> "RedispatchStudy":
        """The same study with some of the stores of its comparison."""
        assert self.compared
        network, year = self.compared
        stores = network.storage.take(is_kept)
        network, year = replace(network, storage=stores), replace(year, network=replace(year.network, storage=stores))
        congestion = self.settings.congestion.model_copy(update={"steps": steps})
        return replace(
            self,
            settings=self.settings.model_copy(update={"congestion": congestion}),
            network=network,
            horizon=_horizon(self.settings, network, year.cut(1) if steps == "apart" else year, has_links=True),
            existing=tuple(existing_storage(network)),
            scheduled_blocks=year.blocks if steps == "apart" and len(stores) else (),
        )

    @property
    def expected_players(self) -> int:
        """Unless they are listed, only solving finds them."""
        if self.listed_players is not None:
            return len(self.listed_players)
        return min(
            congested_branches(self.sizes), MAX_EXACT_PLAYERS if self.settings.game.method == "exact" else MAX_PLAYERS
        )

    def part_of(self, step: int) -> int:
        return next(at for at, block in enumerate(self.parts) if step < block.rows.stop)

    def snapshot(self, step: int = 0, store_mw: Sequence[float] = ()) -> Network:
        """What the stores give is taken off the load of their buses."""
        network = self.year.snapshot(step) if self.year else self.network
        if not any(store_mw):
            return network
        given_mw = np.bincount(network.locate(network.storage.bus), store_mw, len(network.buses))
        return replace(network, buses=replace(network.buses, load_mw=network.buses.load_mw - given_mw))

    @property
    def uses_emergency_ratings(self) -> bool:
        return self.settings.security.emergency_ratings

    @property
    def overload_price(self) -> float | None:
        """If an outage may leave an overload."""
        is_soft = self.outages and self.settings.security.shedding == "after-outage"
        return self.settings.prices.overload if is_soft else None

    @property
    def has_dispatch(self) -> bool:
        return not self.year and bool(self.network.generators.p_mw.any())

    @property
    def models(self) -> tuple[Literal["ac", "dc"], ...]:
        return ("ac", "dc") if self.settings.model == "both" else (self.settings.model,)

    def player_name(self, branch: int) -> str:
        return f"branch-{self.network.branches.row[branch]}"

    def operator_shares(self, branch: int) -> dict[str, float]:
        start, end = (self.bus_operators[ends[branch]] for ends in (self.network.from_index, self.network.to_index))
        share = self.from_end_shares.get(branch, 0.5)
        return {start: 1.0} if start == end else {start: share, end: 1 - share}


def load_redispatch(document: dict[str, Any], path: Path) -> RedispatchStudy:
    faults = Faults()
    settings, network = read_settings_and_network(RedispatchSettings, document, path, faults)
    is_a_year = "profiles" in document or network.snapshots is not None
    outages, own_notes = tuple[Outage, ...](), list[str]()
    if "security" in document:
        network, outages, own_notes = _outages(network, settings.security, path, faults)
    if is_a_year:
        settings, network = _for_a_year(settings, network, path, faults)
    trade = read_trade(settings.market, network, path, faults) if settings.market.is_zonal else None
    needing_dc = {
        "security: a redispatch game with outages": outages,
        "market: a zonal market": trade,
        'congestion.steps: "together"': is_a_year and settings.congestion.steps == "together",
    }
    if (causes := [cause for cause, applies in needing_dc.items() if applies]) and settings.model != "dc":
        if "model" not in document:
            return load_redispatch(document | {"model": "dc"}, path)
        faults.add(path, f'{causes[0]} needs model = "dc"')
    if trade and not is_a_year:
        settings = _without_power_flow(settings, "[market]", path, faults)
    has_links = is_a_year and (len(network.storage) > 0 or settings.congestion.steps == "together")
    if outages or has_links or trade or settings.congestion.compared_stores:
        network = with_convex_costs(network)
    compared = None
    if settings.congestion.compared_stores:
        with faults.collecting():
            compared = _compared_stores(settings, network, path, is_a_year=is_a_year)
    if outages:
        settings = settings.with_prices(overload=settings.prices.of_overload(default_lost_load_price(network)))
    year, scheduled_blocks = Year.of_one_hour(network, System.of(network)), tuple[Block, ...]()
    if is_a_year:
        with faults.collecting():
            year, time_notes = _read_year(network, settings.profiles, path, has_links=has_links)
            own_notes += time_notes
            network = _within_blocks(network, year) if has_links else network
            if settings.congestion.steps == "apart":
                year, scheduled_blocks = year.cut(1), year.blocks
    elif settings.congestion.players == "power-flow" and _lacks_dispatch(network, settings.congestion):
        congestion = settings.congestion.model_copy(update={"players": "unconstrained-opf"})
        settings = settings.model_copy(update={"congestion": congestion})
        own_notes.append(
            "The network has no dispatch that meets its load, so the game starts from the unconstrained optimum."
        )
    check_has_costs(network, faults)
    if settings.model != "ac" or has_links or compared:
        check_dc_model(network, faults)
    rows = settings.congestion.players
    players = _listed_players(network, rows, f"{path}: congestion.players", faults) if isinstance(rows, list) else None
    if players is not None and not is_a_year:
        check_game(settings, len(players), path, faults)
    operators = tuple(f"area {area}" for area in network.buses.area)
    if settings.operators.table is not None:
        with faults.collecting():
            table = existing_path(settings.operators.table, path.parent, f"{path}: operators.table: ")
            operators = _read_operators(network, table)
    shares = {
        branch: share
        for row, share in settings.operators.tie_lines.items()
        for branch in _branch_at(network, row, f"{path}: operators.tie_lines", faults)
    }
    for branch in shares:
        if operators[network.from_index[branch]] == operators[network.to_index[branch]]:
            faults.add(
                f"{path}: operators.tie_lines", f"both ends of row {network.branches.row[branch]} have one operator"
            )
    faults.raise_any()
    notes = (*network.notes, *own_notes)
    load_mw = network.buses.load_mw.sum()
    dispatch_mw = network.generators.p_mw.sum() + network.renewables.capacity_mw.sum()
    if settings.congestion.players == "power-flow" and abs(dispatch_mw - load_mw) > UNBALANCED_SHARE * abs(load_mw):
        notes += (
            f"The case dispatches {dispatch_mw:,.0f} MW for {load_mw:,.0f} MW of load, and the power flow that finds "
            "the players leaves the rest to the reference bus. "
            'congestion.players = "unconstrained-opf" needs no dispatch.',
        )
    if network.renewables.capacity_mw.any() and not is_a_year:
        notes += ("Renewable sites offer their full capacity at no cost.",)
    if np.isinf(network.branches.rating_mva).all():
        notes += ("No branch has a rating, so none can be congested; network.rating_mva sets one.",)
    return RedispatchStudy(
        path.stem,
        settings,
        network,
        notes,
        supply_of(network, settings.profiles, Faults()),
        _horizon(settings, network, year, has_links=has_links),
        outages,
        existing=tuple(existing_storage(network)),
        listed_players=players,
        bus_operators=operators,
        from_end_shares=shares,
        is_a_year=is_a_year,
        scheduled_blocks=scheduled_blocks,
        trade=trade,
        compared=compared,
    )


def _horizon(settings: RedispatchSettings, network: Network, year: Year, *, has_links: bool) -> Horizon:
    lost_load_price = default_lost_load_price(network) if has_links else 0.0
    return Horizon((Future("the year", 1.0, year, 0.0, lost_load_price, settings.prices.overload or 0.0),), has_links)


def _compared_stores(settings: RedispatchSettings, network: Network, path: Path, *, is_a_year: bool) -> ComparedStores:
    place, faults, own = f"{path}: congestion.compared_stores", Faults(), network.storage
    if not is_a_year:
        raise InputError(f"{place}: a store moves energy between time steps, so this needs [profiles] or snapshots")
    options = {each.name: each for each in read_options(settings, network, path, faults) if each.terms.memory_h}
    faults.raise_any()
    tables, names = [own], settings.congestion.compared_stores
    for name in dict.fromkeys(names):
        if names.count(name) > 1:
            faults.add(place, f"'{name}' is listed twice")
        elif name in options and name in own.name:
            faults.add(place, f"'{name}' names both an option and a store of the network")
        elif name in options and options[name].terms.corrective:
            faults.add(place, f"'{name}' is corrective, and a redispatch game has no action after an outage")
        elif name in options:
            keys = options[name].terms.model_dump(include={key for key, _ in own.columns()}, exclude_none=True)
            tables.append(StorageUnits.of(**keys | {"name": [name], "bus": network.buses.name[options[name].buses[0]]}))
        elif name not in own.name:
            faults.add(place, f"there is no store '{name}'{nearest(name, [*options, *own.name.tolist()])}")
    faults.raise_any()
    network = replace(network, storage=StorageUnits.joined(*tables))
    year, _ = _read_year(network, settings.profiles, path, has_links=True)
    return ComparedStores(_within_blocks(network, year), year)


def _within_blocks(network: Network, year: Year) -> Network:
    is_chosen = bool(year.settings.block_steps or len(year.profiles.calendar.jumps))
    return without_links_between_blocks(network, is_chosen=is_chosen) if len(year.blocks) > 1 else network


def _outages(
    network: Network, security: Security, path: Path, faults: Faults
) -> tuple[Network, tuple[Outage, ...], list[str]]:
    network, outages, notes = studied_outages(network, network, security, path, faults)
    if lost_units := [outage.name for outage in outages if outage.generators]:
        cause = f"no dispatch can stay as it is after the loss of a generator, as in {', '.join(lost_units)}"
        faults.add(f"{path}: security", f"{cause}; security.exclude leaves these out")
    return network, outages, notes


def _lacks_dispatch(network: Network, congestion: CongestionSettings) -> bool:
    """A dispatch may leave it to the reference buses' generators to balance the load, if they can. Where the study
    asks for the power flow itself, any dispatch will do."""
    units, load_mw = network.generators, network.buses.load_mw.sum()
    if not units.p_mw.any() or "players" in congestion.model_fields_set:
        return not units.p_mw.any()
    is_slack = np.isin(network.generator_index, topology(network).references)
    left_mw = load_mw - units.p_mw[~is_slack].sum() - network.renewables.capacity_mw.sum()
    held_mw = np.clip(
        left_mw,
        min(units.p_min_mw[is_slack].sum(), 0.0),
        max(units.p_max_mw[is_slack].sum(), units.p_mw[is_slack].sum()),
    )
    return bool(abs(left_mw - held_mw) > UNBALANCED_SHARE * abs(load_mw))


def _without_power_flow(settings: RedispatchSettings, cause: str, path: Path, faults: Faults) -> RedispatchSettings:
    congestion = settings.congestion
    for key in sorted(congestion.model_fields_set):
        if getattr(congestion, key) == "power-flow":
            faults.add(f"{path}: congestion.{key}", f"with {cause} there is no dispatch for a power flow; remove this")
    players = "unconstrained-opf" if congestion.players == "power-flow" else congestion.players
    return settings.model_copy(update={"congestion": congestion.model_copy(update={"players": players})})


def _for_a_year(
    settings: RedispatchSettings, network: Network, path: Path, faults: Faults
) -> tuple[RedispatchSettings, Network]:
    """A case has one dispatch of its own, which fits no other step. So no power flow can find the players.

    `congestion.steps` is resolved too. It stays None where nothing links the steps.
    """
    settings = _without_power_flow(settings, "[profiles]", path, faults)
    congestion = settings.congestion
    for key in ("keep", "target_error"):
        if getattr(settings.game, key):
            faults.add(f"{path}: game.{key}", "with [profiles], each step has players of its own; remove this")
    if "storage" in settings.ignored and len(network.storage):
        idle = f"the network's stores, which stay idle ({some_of(network.storage.name)})"
        network = replace(network, storage=StorageUnits.of()).leaving_out("storage", idle)
    unlinked, steps = without_energy_limits(without_ramps(network)), congestion.steps
    is_dc = settings.model == "dc" or "model" not in settings.model_fields_set
    if steps is None and is_dc and len(unlinked.unmodelled) > len(network.unmodelled):
        steps = "together"
    elif steps != "together":
        network, steps = unlinked, "apart" if len(network.storage) else None
    congestion = congestion.model_copy(update={"steps": steps})
    return settings.model_copy(update={"congestion": congestion}), network


def _read_year(network: Network, profiles: ProfileSettings, path: Path, *, has_links: bool) -> tuple[Year, list[str]]:
    """In single steps, or else in the blocks that an appraisal would have."""
    if profiles.table is None and network.snapshots is None:
        raise InputError(f"{path}: profiles.table: this key is required, unless the network has time series of its own")
    block_steps = (profiles.block_steps or 1) if has_links else 1
    year, notes = read_year(network, System.of(network), profiles, block_steps, path)
    if has_links and not profiles.block_steps:
        year = in_blocks(year, time_links(network, (), MAX_COUNTED_PLAYERS), is_chosen=False)
    return year, notes


def _branch_at(network: Network, row: int | str, place: str, faults: Faults) -> list[int]:
    """The branch of a row or a name, or none after adding a fault."""
    if (branch := network.find_branch(row)) is not None:
        return [branch]
    if cause := network.ambiguity(row):
        faults.add(place, cause)
    elif str(row).isdecimal():
        faults.add(place, f"no branch in service has row {row}; the last is {network.branches.row.max(initial=0)}")
    else:
        faults.add(place, f"there is no branch '{row}' in service{nearest(row, network.branches.name)}")
    return []


def _listed_players(network: Network, rows: list[int | str], place: str, faults: Faults) -> tuple[int, ...]:
    players: list[int] = []
    for row in rows:
        for branch in _branch_at(network, row, place, faults):
            if branch in players:
                faults.add(place, f"row {row} is listed twice")
            if np.isinf(network.branches.rating_mva[branch]):
                faults.add(place, f"the branch of row {row} has no rating; give it one in network.ratings")
            players.append(branch)
    return tuple(players)


def _read_operators(network: Network, path: Path) -> tuple[str, ...]:
    by_bus = read_bus_labels(network, path, "operator")
    return tuple(
        by_bus.get(bus, f"area {area}")
        for bus, area in zip(network.buses.name.tolist(), network.buses.area, strict=True)
    )
