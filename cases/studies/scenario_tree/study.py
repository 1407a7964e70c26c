"""A scenario-tree study, resolved against its network."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...errors import Faults, count_of
from ...limits import MAX_POST_FAULT_POINTS, MAX_TREE_BRANCHES
from ...network.checks import check_plannable
from ...network.elements import Network
from ...network.outages import resolve_outages
from ...time.profiles import HOURS_A_YEAR, Profiles, read_profiles
from ...time.supply import System, profile_names, supply_of
from ..plan_study import PlanStudy, by_label, resolve_roster
from ..study import read_settings_and_network
from .assets import Asset, resolve_assets
from .nodes import Tree, resolve_tree
from .settings import BlockSettings, TreeSettings


@dataclass(frozen=True, eq=False)
class TreeStudy(PlanStudy):
    settings: TreeSettings
    tree: Tree
    systems: tuple[System, ...]
    blocks: tuple[BlockSettings, ...]
    assets: tuple[Asset, ...]
    lost_branches: tuple[int, ...]

    FREE_KEYS: ClassVar[tuple[str, ...]] = (*PlanStudy.FREE_KEYS, "compare")

    def is_of_type(self, *types: str) -> Flags:
        return np.array([asset.option.type in types for asset in self.assets], dtype=bool)

    @cached_property
    def sites(self) -> Indices:
        return np.array([asset.site for asset in self.assets], dtype=np.int64)

    @cached_property
    def ordered_at(self) -> Indices:
        """By node and asset, the latest node whose order is in service there; -1 if there is none."""
        return self.tree.ancestors(np.array([asset.option.build_epochs for asset in self.assets], dtype=np.int64))

    @cached_property
    def cost_per_year(self) -> Floats:
        """By the node of the order, and asset."""
        names = [option.name for option in self.settings.options]
        scale = self.tree.option_cost_scale[:, [names.index(asset.option.name) for asset in self.assets]]
        return scale * [asset.option.cost_per_year for asset in self.assets]

    def hourly(self, system: int, block: int) -> tuple[Floats, Floats]:
        """The load by step and bus, and the available output by step and unit, in MW."""
        rows = slice(first := self.blocks[block].first_step - 1, first + self.blocks[block].steps)
        return (
            self.load_factors()[rows] * self.systems[system].load_mw,
            self.profiles.of(self.supply.profile)[rows] * self.systems[system].capacity_mw,
        )


def load_tree(document: dict[str, Any], path: Path) -> TreeStudy:
    faults = Faults()
    settings, network = read_settings_and_network(TreeSettings, document, path, faults)
    check_plannable(network, faults)
    if settings.network.merge_parallel_circuits:
        faults.add(f"{path}: network.merge_parallel_circuits", "a tree upgrades and loses single circuits; remove this")
    network, notes = _without_angle_limits(network)
    supply, supply_notes = supply_of(network, settings.profiles, faults)
    profiles, blocks = Profiles("", 1, {}), tuple(settings.blocks)
    with faults.collecting():
        profiles = read_profiles(settings.profiles, profile_names(network, supply, settings.profiles), path)
        blocks = _blocks(settings, profiles, path, faults)
    outages, outage_notes = resolve_outages(network, settings.security, str(path), faults)
    if lost_units := [outage.name for outage in outages if outage.branch is None]:
        faults.add(f"{path}: security", f"preventive dispatch cannot cover the loss of {', '.join(lost_units)}")
    tree, systems = resolve_tree(settings, network, supply, str(path), faults)
    if len(network.branches) > MAX_TREE_BRANCHES:
        faults.add(network.source, f"a tree's network has at most {MAX_TREE_BRANCHES:,} branches; use a reduced one")
    if (points := len(tree) * sum(block.steps for block in blocks) * len(outages)) > MAX_POST_FAULT_POINTS:
        cause = f"nodes, steps and outages make {points:,} points, and the limit is {MAX_POST_FAULT_POINTS:,}"
        faults.add(f"{path}: blocks", f"{cause}; use fewer of any")
    max_load_mw = np.max([system.load_mw for system in systems], axis=0)
    assets = resolve_assets(network, settings.options, max_load_mw, str(path), faults)
    types, options = [asset.option.type for asset in assets], [asset.option.name for asset in assets]
    rules: dict[str, list[str]] = {
        "technologies": [each for each in dict.fromkeys(types) if each != "upgrade"],
        "options": [*dict.fromkeys(options)],
    }
    known = by_label(types, options, [asset.name for asset in assets])
    roster = resolve_roster(settings.game, known, rules, path, faults)
    faults.raise_any()
    hours = settings.profiles.step_h * sum(block.steps * block.repeats for block in blocks)
    if abs(hours / HOURS_A_YEAR - 1) > 0.05:
        notes.append(f"The blocks stand for {hours:,.0f} hours a year, not {HOURS_A_YEAR:,}.")
    if late := [option.name for option in settings.options if option.build_epochs > tree.epoch.max()]:
        notes.append(f"These options take longer to build than the tree lasts: {', '.join(late)}.")
    if must_run := int(np.sum(supply.min_mw > 0)):
        notes.append(f"The least outputs of {count_of(must_run, 'generator')} are taken as 0: units may be off.")
    notes = [*network.notes, *notes, *profiles.notes, *supply_notes, *outage_notes]
    lost = tuple(outage.branch for outage in outages if outage.branch is not None)
    return TreeStudy(
        path.stem, settings, network, (*notes,), supply, profiles, roster, tree, systems, blocks, assets, lost
    )


def _without_angle_limits(network: Network) -> tuple[Network, list[str]]:
    branches, free = network.branches, np.full(len(network.branches), np.inf)
    if np.isinf([branches.angle_min_deg, branches.angle_max_deg]).all():
        return network, []
    unlimited = replace(branches, angle_min_deg=-free, angle_max_deg=free)
    return replace(network, branches=unlimited), ["The branches' angle limits are not applied in a scenario tree."]


def _blocks(settings: TreeSettings, profiles: Profiles, path: Path, faults: Faults) -> tuple[BlockSettings, ...]:
    """Without any, the whole table is one block that stands for the year."""
    names = [block.name for block in settings.blocks]
    for at, block in enumerate(settings.blocks):
        place, last = f"{path}: blocks[{at + 1}]", block.first_step + block.steps - 1
        if names.index(block.name) < at:
            faults.add(place, f"there is already a block named '{block.name}'")
        if last > profiles.steps:
            cause = f"the block '{block.name}' ends at step {last}, but {profiles.source} has {profiles.steps}"
            faults.add(place, f"the profile is too short: {cause}")
    repeats = HOURS_A_YEAR / settings.profiles.step_h / profiles.steps
    return tuple(settings.blocks) or (BlockSettings(name="year", steps=profiles.steps, repeats=repeats),)
