"""A scenario-tree study, resolved against its network."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...errors import Faults, count_of
from ...limits import MAX_POST_FAULT_POINTS, MAX_TREE_BRANCHES
from ...network.edits import for_one_price_a_unit, without_angle_limits
from ...network.outages import resolve_outages
from ...projects.catalogue import Action
from ...time.axis import TimeAxis, check_blocks
from ...time.profiles import HOURS_A_YEAR
from ...time.supply import supply_of
from ..plan_study import PlanStudy, by_label, read_time_axis, resolve_roster
from ..study import read_settings_and_network
from .assets import Asset, resolve_assets
from .nodes import Tree, resolve_tree
from .settings import TreeSettings


@dataclass(frozen=True, eq=False)
class TreeStudy(PlanStudy):
    settings: TreeSettings
    tree: Tree
    assets: tuple[Asset, ...]
    lost_branches: tuple[int, ...]

    FREE_KEYS: ClassVar[tuple[str, ...]] = (*PlanStudy.FREE_KEYS, "compare")

    def acts_on(self, *actions: Action) -> Flags:
        return np.array([asset.terms.ACTS_ON in actions for asset in self.assets], dtype=bool)

    @cached_property
    def branch_share(self) -> Floats:
        """By state and branch, the share of its circuits that is in service. The intact grid comes first."""
        share, lost = np.ones((1 + len(self.lost_branches), len(self.network.branches))), list(self.lost_branches)
        share[np.arange(1, len(share)), lost] -= 1 / self.network.branches.circuits[lost]
        return share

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
    network = for_one_price_a_unit(network, faults)
    if settings.network.merge_parallel_circuits:
        faults.add(f"{path}: network.merge_parallel_circuits", "a tree upgrades and loses single circuits; remove this")
    network, notes = without_angle_limits(network, "a scenario tree")
    supply, supply_notes = supply_of(network, settings.profiles, faults)
    time = TimeAxis(())
    with faults.collecting():
        time = read_time_axis(settings, network, supply, path)
        check_blocks(settings.blocks, time.profiles, path, faults)
    outages, outage_notes = resolve_outages(network, settings.security, str(path), faults)
    if lost_units := [outage.name for outage in outages if outage.generators]:
        faults.add(f"{path}: security", f"preventive dispatch cannot cover the loss of {', '.join(lost_units)}")
    tree, systems = resolve_tree(settings, network, supply, str(path), faults)
    time = replace(time, systems=systems, periods=tree, listed_blocks=tuple(settings.blocks))
    if len(network.branches) > MAX_TREE_BRANCHES:
        faults.add(network.source, f"a tree's network has at most {MAX_TREE_BRANCHES:,} branches; use a reduced one")
    if (points := len(tree) * sum(block.steps for block in time.blocks) * len(outages)) > MAX_POST_FAULT_POINTS:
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
    hours = time.step_h * sum(block.steps * block.repeats for block in time.blocks)
    if abs(hours / HOURS_A_YEAR - 1) > 0.05:
        notes.append(f"The blocks stand for {hours:,.0f} hours a year, not {HOURS_A_YEAR:,}.")
    if late := [option.name for option in settings.options if option.build_epochs > tree.epoch.max()]:
        notes.append(f"These options take longer to build than the tree lasts: {', '.join(late)}.")
    if must_run := int(np.sum(supply.min_mw > 0)):
        notes.append(f"The least outputs of {count_of(must_run, 'generator')} are taken as 0: units may be off.")
    notes = [*network.notes, *notes, *time.profiles.notes, *supply_notes, *outage_notes]
    lost = tuple(branch for outage in outages for branch in outage.branches)  # a transformer's windings one by one
    return TreeStudy(path.stem, settings, network, (*notes,), time, supply, roster, tree, assets, lost)
