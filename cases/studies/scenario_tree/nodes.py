"""The tree: its shape and probabilities, and the system at each node."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices
from ...errors import MAX_TREE_NODES, PROBABILITY_TOLERANCE, Faults, InputError, nearest
from ...horizon.periods import Periods, present_values
from ...horizon.supply import Supply, System, with_named
from ...network.elements import Network
from .settings import NodeSettings, TreeSettings


@dataclass(frozen=True, eq=False)
class Tree(Periods):
    names: tuple[str, ...]
    epoch: Indices
    system: Indices
    """Nodes with equal systems share their solves and their cuts."""
    option_cost_scale: Floats
    """By node and option."""

    def ancestors(self, epochs_back: Indices) -> Indices:
        """By node and entry of `epochs_back`: the node that many epochs earlier, or -1."""
        table = [np.arange(len(self))]
        for _ in range(self.epoch.max() + 1):
            table.append(np.append(self.parent, -1)[table[-1]])
        return np.array(table)[np.minimum(epochs_back, len(table) - 1)].T


def resolve_tree(
    settings: TreeSettings, network: Network, supply: Supply, study_file: str, faults: Faults
) -> tuple[Tree, tuple[System, ...]]:
    """Raises all faults so far if the nodes do not make a tree."""
    if len(settings.nodes) > MAX_TREE_NODES:
        cause = f"a tree has at most {MAX_TREE_NODES:,} nodes, not {len(settings.nodes):,}; merge similar scenarios"
        raise InputError(*faults.found, f"{study_file}: nodes: {cause}")
    nodes = _in_order(settings.nodes, f"{study_file}: nodes", faults)
    position = {node.name: at for at, node in enumerate(nodes)}
    parent = np.array([position.get(node.parent or "", -1) for node in nodes])
    options = np.array([option.name for option in settings.options], dtype=str)
    rows: list[tuple[int, float, System, Floats]] = []
    for node, before in zip(nodes, parent.tolist(), strict=True):
        root = -1, 1.0, System.of(network), np.ones(len(options))
        epoch, probability, system, cost_scale = rows[before] if before >= 0 else root
        place = f"{study_file}: nodes.{node.name}"
        probability *= node.probability / sum(each.probability for each in nodes if each.parent == node.parent)
        cost_scale = with_named(
            cost_scale, options, node.option_cost_scale, "option", f"{place}.option_cost_scale", faults
        )
        rows.append((epoch + 1, probability, system.changed(node, network, supply, place, faults), cost_scale))
    epochs, probabilities, systems, cost_scales = map(np.array, zip(*rows, strict=True))
    keys = [np.concatenate([each.load_mw, each.capacity_mw, each.price_per_mwh]).tobytes() for each in systems]
    distinct = dict(zip(keys, systems, strict=True))
    numbers = np.array([list(distinct).index(key) for key in keys])
    years, count = settings.epoch_years, epochs.max() + 1
    if isinstance(years, list) and len(years) != count:
        faults.add(f"{study_file}: epoch_years", f"there are {len(years)} lengths for the tree's {count} epochs")
    start_value, years_value = present_values(settings.discount_rate, np.resize(years, count).tolist())
    tree = Tree(
        parent, probabilities, start_value[epochs], years_value[epochs], tuple(position), epochs, numbers, cost_scales
    )
    return tree, tuple(distinct.values())


def _in_order(nodes: list[NodeSettings], place: str, faults: Faults) -> list[NodeSettings]:
    shape = Faults()
    names = [node.name for node in nodes]
    children: dict[str | None, list[NodeSettings]] = {}
    for at, node in enumerate(nodes):
        children.setdefault(node.parent, []).append(node)
        if names.index(node.name) < at:
            shape.add(f"{place}[{at + 1}].name", f"there is already a node named '{node.name}'")
        if node.parent is not None and node.parent not in names:
            shape.add(f"{place}.{node.name}.parent", f"there is no node '{node.parent}'{nearest(node.parent, names)}")
    if len(roots := children.get(None, [])) > 1:
        shape.add(place, f"only the root has no parent, but here {', '.join(node.name for node in roots)} have none")
    ordered = list(roots)
    if not shape.found:
        for node in ordered:
            ordered += children.get(node.name, [])
        if len(ordered) < len(nodes):
            shape.add(place, f"the parents form a cycle: {_cycle(nodes, {node.name for node in ordered})}")
    for parent, siblings in children.items():
        total = sum(node.probability for node in siblings)
        if abs(total - 1) > PROBABILITY_TOLERANCE and (parent in names or len(siblings) == 1):
            listed = ", ".join(node.name for node in siblings)
            whose = "the root" if parent is None else f"the children of '{parent}'"
            faults.add(place, f"the probabilities of {whose} ({listed}) add up to {total:g}, not 1")
    if shape.found:
        faults.found += shape.found
        faults.raise_any()
    return ordered


def _cycle(nodes: list[NodeSettings], reached: set[str]) -> str:
    parent_of = {node.name: node.parent or "" for node in nodes if node.name not in reached}
    walk = [next(iter(parent_of))]
    while walk.count(walk[-1]) == 1:
        walk.append(parent_of[walk[-1]])
    return " <- ".join(walk[walk.index(walk[-1]) :])
