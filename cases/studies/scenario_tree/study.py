"""A scenario-tree study, resolved against its network."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...economics import default_lost_load_price
from ...errors import MAX_POST_FAULT_POINTS, MAX_TREE_BRANCHES, Faults, some_of, state_count_fault
from ...horizon.axis import check_blocks
from ...horizon.profiles import HOURS_A_YEAR
from ...horizon.year import pieces
from ...network.edits import without_energy_limits
from ...network.elements import EnergyLimit, Network
from ...network.outages import Outage, resolve_outages
from ...network.topology import islands_with, topology, used_buses
from ...projects.catalogue import Action, ShiftableDemand
from ..plan_network import for_a_plan, plan_supply
from ..plan_study import PlanStudy, by_label, resolve_roster, with_prices
from ..plan_time import PlanTime, read_plan_time
from ..study import read_settings_and_network
from .assets import Asset, resolve_assets
from .nodes import Tree, resolve_tree
from .settings import BusOption, TreeSettings

MAX_UNLINKED_STEPS = 168
"""Steps that nothing links are cut into blocks of this length, which are solved side by side."""


@dataclass(frozen=True, eq=False)
class TreeStudy(PlanStudy):
    settings: TreeSettings
    tree: Tree
    assets: tuple[Asset, ...]
    outages: tuple[Outage, ...]
    """Those after which the dispatch can stay as it is."""
    unbalancing: tuple[Outage, ...]
    """They split the grid, or take a generator or a DC line between islands, and count by their lost load alone."""

    FREE_KEYS: ClassVar[tuple[str, ...]] = (*PlanStudy.FREE_KEYS, "compare")

    def acts_on(self, *actions: Action) -> Flags:
        return np.array([asset.terms.ACTS_ON in actions for asset in self.assets], dtype=bool)

    @property
    def outage_count(self) -> int:
        return len(self.outages) + len(self.unbalancing)

    @property
    def lost_load_price(self) -> float:
        return self.settings.prices.load_curtailment or 0.0

    @property
    def overload_price(self) -> float:
        return self.settings.prices.overload or 0.0

    @property
    def allows_overloads(self) -> bool:
        return self.settings.security.shedding == "after-outage" and bool(self.outages)

    @property
    def lossy_outages(self) -> list[Outage]:
        """Those whose lost load has a cost. Preventive shedding leaves none after the others."""
        outages = (*self.outages, *self.unbalancing) if self.allows_overloads else self.unbalancing
        return [outage for outage in outages if self.weight_of(outage) > 0]

    @cached_property
    def energy_limits(self) -> list[tuple[EnergyLimit, Floats]]:
        """Each with what a MW counts in it, by step and unit. A study that has any is a single block."""
        snapshots = self.network.snapshots
        hours = self.time.weight_h() if snapshots is None or snapshots.energy_h is None else snapshots.energy_h
        return [
            (limit, np.outer(hours, [dict(limit.per_mwh).get(name, 0.0) for name in self.supply.name.tolist()]))
            for limit in self.network.energy_limits
        ]

    def weight_of(self, outage: Outage) -> float:
        return self.settings.security.contingency_weight if outage.weight is None else outage.weight

    def share_after(self, outage: Outage) -> Floats:
        """By branch, the share of its circuits that is still in service."""
        share, lost = np.ones(len(self.network.branches)), outage.lost_shares(self.network)
        share[list(lost)] -= list(lost.values())
        return share

    @cached_property
    def branch_share(self) -> Floats:
        """By state and branch. The intact grid comes first, and then the `outages`."""
        return np.array([np.ones(len(self.network.branches)), *map(self.share_after, self.outages)])

    @cached_property
    def sites(self) -> Indices:
        """For each asset, its branch or else its bus."""
        return np.array([(asset.branches or asset.buses)[0] for asset in self.assets], dtype=np.int64)

    @cached_property
    def ordered_at(self) -> Indices:
        """By node and asset, the latest node whose order is in service there; -1 if there is none."""
        return self.tree.ancestors(np.array([asset.option.build_epochs for asset in self.assets], dtype=np.int64))

    @cached_property
    def cost_per_year(self) -> Floats:
        """By the node of the order, and asset."""
        names = [option.name for option in self.settings.options]
        scale = self.tree.option_cost_scale[:, [names.index(asset.option.name) for asset in self.assets]]
        return scale * [asset.cost.per_year for asset in self.assets]


def load_tree(document: dict[str, Any], path: Path) -> TreeStudy:
    faults = Faults()
    settings, network = read_settings_and_network(TreeSettings, document, path, faults)
    if len(network.branches) > MAX_TREE_BRANCHES:
        faults.add(network.source, f"a tree's network has at most {MAX_TREE_BRANCHES:,} branches; use a reduced one")
        faults.raise_any()
    network = for_a_plan(network, faults)
    if settings.network.merge_parallel_circuits:
        faults.add(f"{path}: network.merge_parallel_circuits", "a tree upgrades and loses single circuits; remove this")
    if settings.blocks:
        network = _with_cyclic_stores(without_energy_limits(network))
    supply, time = plan_supply(network, settings.profiles, faults), None
    with faults.collecting():
        time = _in_blocks(read_plan_time(settings.profiles, network, path), settings, path, faults)
    tree, systems = resolve_tree(settings, network, supply, str(path), faults)
    loads_mw = np.array([system.load_mw for system in systems])
    assets = resolve_assets(network, settings.options, loads_mw.max(axis=0), str(path), faults)
    network = _without_angle_limits(network, assets)
    loaded = replace(network, buses=replace(network.buses, load_mw=np.abs(loads_mw).max(axis=0)))
    outages, notes = resolve_outages(loaded, settings.security, str(path), faults)
    if fault := state_count_fault(len(tree.leaves), len(outages)):
        faults.add(f"{path}: nodes", fault)
    steps = sum(block.steps for block in time.blocks) if time else 0
    if (points := len(tree) * steps * len(outages)) > MAX_POST_FAULT_POINTS:
        cause = f"nodes, steps and outages make {points:,} points, and the limit is {MAX_POST_FAULT_POINTS:,}"
        faults.add(f"{path}: blocks", f"{cause}; use fewer of any")
    types, options = [asset.option.type for asset in assets], [asset.option.name for asset in assets]
    rules: dict[str, list[str]] = {
        "technologies": [each for each in dict.fromkeys(types) if each != "upgrade"],
        "options": [*dict.fromkeys(options)],
    }
    known = by_label(types, options, [asset.name for asset in assets])
    roster = resolve_roster(settings.game, known, rules, path, faults)
    faults.raise_any()
    assert time is not None
    time = replace(time, systems=systems, periods=tree)
    hours = sum(time.weight_h(block).sum() for block in range(len(time.blocks)))
    if abs(hours / HOURS_A_YEAR - 1) > 0.01:
        notes.append(f"The blocks stand for {hours:,.0f} hours of each year, as their repeats say.")
    if late := [option.name for option in settings.options if option.build_epochs > tree.epoch.max()]:
        notes.append(f"These options take longer to build than the tree lasts: {', '.join(late)}.")
    return TreeStudy(
        path.stem,
        _with_default_prices(settings, network),
        network,
        (*network.notes, *time.profiles.notes, *notes),
        time,
        supply,
        roster,
        tree,
        assets,
        *_by_effect(loaded, outages, assets, settings),
    )


def links_steps(network: Network) -> bool:
    """Whether its own stores, ramps or limits on energy tie the dispatch of one step to that of another."""
    ramps = [[table.ramp_up_mw, table.ramp_down_mw] for table in (network.generators, network.dc_lines)]
    return bool(len(network.storage) or network.energy_limits) or bool(np.isfinite(np.hstack(ramps)).any())


def _with_cyclic_stores(network: Network) -> Network:
    """Each ends a listed block as it began."""
    stores = network.storage
    network = replace(network, storage=replace(stores, initial_mwh=np.full(len(stores), np.nan)))
    if len(names := stores.name[stores.initial_mwh > 0]):
        what = f"the energy that stores begin with ({some_of(names)}), which a study without its own blocks would use"
        return network.leaving_out("initial-levels", what)
    return network


def _in_blocks(time: PlanTime, settings: TreeSettings, path: Path, faults: Faults) -> PlanTime:
    is_linked = links_steps(time.year.network) or any(isinstance(each, BusOption) for each in settings.options)
    if settings.blocks:
        check_blocks(settings.blocks, time.profiles, path, faults)
        time = replace(time, blocks=tuple(settings.blocks), has_listed_blocks=True)
    time.check_calendar(faults, is_linked=is_linked)
    if any(isinstance(each, ShiftableDemand) for each in settings.options):
        with faults.collecting():
            time.profiles.require_equal_steps("a window of shiftable demand is a number of equal steps")
    return (
        time
        if is_linked or settings.blocks
        else replace(time, blocks=tuple(pieces(time.blocks[0], MAX_UNLINKED_STEPS)))
    )


def _with_default_prices(settings: TreeSettings, network: Network) -> TreeSettings:
    others = [price for node in settings.nodes for price in node.cost_per_mwh.values()]
    others += [option.activation_cost for option in settings.options if isinstance(option, ShiftableDemand)]
    lost_load = settings.prices.load_curtailment or default_lost_load_price(network, others)
    return with_prices(settings, load_curtailment=lost_load, overload=settings.prices.of_overload(lost_load))


def _by_effect(
    network: Network, outages: tuple[Outage, ...], assets: tuple[Asset, ...], settings: TreeSettings
) -> tuple[tuple[Outage, ...], tuple[Outage, ...]]:
    """The outages that leave each island in balance, and the others. An empty bus counts if a store may stand there."""
    shape, lines, is_used = topology(network), network.dc_lines, used_buses(network).copy()
    is_used[[asset.buses[0] for asset in assets if not asset.branches]] = True
    joins_islands = shape.island[network.locate(lines.from_bus)] != shape.island[network.locate(lines.to_bus)]
    steady, unbalancing = [], []
    for outage in outages:
        opened, splits = [at for at, share in outage.lost_shares(network).items() if share == 1], False
        if len(opened) > 1 or shape.is_bridge[opened].any():
            island = islands_with(network, ~np.isin(np.arange(len(network.branches)), opened))
            splits = len(np.unique(island[is_used])) > len(np.unique(shape.island[is_used]))
        if not (splits or outage.generators or joins_islands[list(outage.dc_lines)].any()):
            steady.append(outage)
        elif not splits or settings.security.islanding == "shed":
            unbalancing.append(outage)
    return tuple(steady), tuple(unbalancing)


def _without_angle_limits(network: Network, assets: tuple[Asset, ...]) -> Network:
    """A limit counts as left out only if a flow within the branch's upgraded rating could break it."""
    branches, added_mw = network.branches, np.zeros(len(network.branches))
    for asset in assets:
        if asset.terms.ACTS_ON == "rating":
            added_mw[asset.branches] = max(added_mw[asset.branches], asset.terms.size)
    max_mw = np.fmax(branches.rating_mva, branches.emergency_rating_mva) + added_mw
    span_deg = np.degrees(max_mw / network.base_mva * np.abs(branches.x_pu * branches.tap))
    can_bind = branches.shift_deg + span_deg > branches.angle_max_deg
    can_bind |= branches.shift_deg - span_deg < branches.angle_min_deg
    free = np.full(len(branches), np.inf)
    network = replace(network, branches=replace(branches, angle_min_deg=-free, angle_max_deg=free))
    if can_bind.any():
        return network.leaving_out("angle-limits", f"angle limits that may bind ({some_of(branches.name[can_bind])})")
    return network
