"""The periods that a plan looks at, as a tree with probabilities and present values. Stages are a tree without
branches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from ..arrays import Flags, Floats, Indices
from ..economics import Economics
from ..errors import MAX_TREE_NODES, PROBABILITY_TOLERANCE, Faults, InputError, nearest
from ..network.elements import Network
from ..sections import BusName, NonNegative
from .supply import Supply, System, SystemChanges, YearChanges


class PeriodChanges(SystemChanges):
    renewable_scale: NonNegative | None = Field(
        default=None, description="Factor on all renewable capacity. Default: as before"
    )
    option_cost_scale: dict[str, NonNegative] = Field(
        default={}, description="By option, a factor on the costs of what is ordered from here on"
    )


class Node(PeriodChanges):
    name: BusName = Field(description="Its name")
    parent: BusName | None = Field(default=None, description="The node before it; only the root has none")
    probability: Annotated[float, Field(gt=0, le=1)] = Field(default=1.0, description="Given its parent")


class Stage(PeriodChanges):
    year: int = Field(ge=0, le=9999, description="When it begins. The last stage lasts economics.years")


class StudyYear(YearChanges):
    """It has what the one before has, unless it says otherwise."""

    year: int = Field(ge=0, le=9999, description="The calendar year")

    renewable_scale: ClassVar[None] = None
    option_cost_scale: ClassVar[dict[str, float]] = {}


class Period(NamedTuple):
    """A node, a stage or a study year as the study file gives it."""

    name: str
    parent: int
    probability: float
    """Given its parent."""
    changes: PeriodChanges | StudyYear
    place: str


@dataclass(frozen=True, eq=False)
class Periods:
    """Each array is by node, and each parent stands before its children."""

    names: tuple[str, ...]
    parent: Indices
    """-1 for the root."""
    epoch: Indices
    probability: Floats
    """Of reaching the node."""
    years: Floats
    start_value: Floats
    """The present value of 1 paid when the node begins."""
    years_value: Floats
    """The present value of 1 paid in each of the node's years."""
    system: Indices
    """Nodes with equal systems share their solves and their cuts."""

    @staticmethod
    def scenarios() -> "Periods":
        """One year, in which all scenarios stand side by side."""
        zero, one = np.zeros(1, dtype=np.int64), np.ones(1)
        return Periods(("now",), zero - 1, zero, one, one, one, one, zero)

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def leaves(self) -> list[int]:
        return sorted(set(range(len(self))) - set(self.parent.tolist()))

    def path(self, node: int) -> list[int]:
        """The nodes from the root to this one."""
        nodes = [node]
        while self.parent[nodes[-1]] >= 0:
            nodes.append(int(self.parent[nodes[-1]]))
        return nodes[::-1]

    @cached_property
    def is_on_path(self) -> Flags:
        """By node, the nodes from the root to it."""
        return np.array([np.isin(np.arange(len(self)), self.path(node)) for node in range(len(self))])

    @cached_property
    def epoch_starts(self) -> Floats:
        """By epoch, the years before it."""
        _, firsts = np.unique(self.epoch, return_index=True)
        return np.append(0.0, np.cumsum(self.years[firsts[:-1]]))

    def of_subtrees(self, by_node: Floats) -> Floats:
        """By node, the sum over it and all that follow it."""
        total = by_node.copy()
        for node in np.flatnonzero(self.parent >= 0)[::-1]:
            total[self.parent[node]] += total[node]
        return total

    def ancestors(self, epochs_back: Indices) -> Indices:
        """By node and entry of `epochs_back`: the node that many epochs earlier, or -1."""
        table = [np.arange(len(self))]
        for _ in range(self.epoch.max() + 1):
            table.append(np.append(self.parent, -1)[table[-1]])
        return np.array(table)[np.minimum(epochs_back, len(table) - 1)].T

    def order_prices(self, probability: Floats, capital: Floats | float, per_year: Floats) -> Floats:
        """The expected present cost of ordering each project at each node. A node of probability 0 does not count."""
        remaining = self.of_subtrees(probability * self.years_value)
        return (probability * self.start_value)[:, None] * capital + remaining[:, None] * per_year


def periods_of_stages(
    stages: Sequence[Stage | StudyYear], path: Path, faults: Faults, key: str = "stages"
) -> list[Period]:
    """Without any stage, there is one period. Raises all faults so far if they are out of order."""
    for at, (before, stage) in enumerate(pairwise(stages), start=2):
        if stage.year <= before.year:
            disorder = f"the {key.replace('_', ' ')} are out of order: {stage.year} follows {before.year}"
            faults.add(
                f"{path}: {key}[{at}].year", disorder if stage.year < before.year else f"{stage.year} is there twice"
            )
            faults.raise_any()
    periods = [Period(str(each.year), at - 1, 1.0, each, f"{path}: {key}[{at + 1}]") for at, each in enumerate(stages)]
    return periods or [Period("now", -1, 1.0, PeriodChanges(), str(path))]


def periods_of_nodes(nodes: Sequence[Node], path: Path, faults: Faults) -> list[Period]:
    """Epoch by epoch. Raises all faults so far if the nodes do not make a tree."""
    if len(nodes) > MAX_TREE_NODES:
        cause = f"a tree has at most {MAX_TREE_NODES:,} nodes, not {len(nodes):,}; merge similar scenarios"
        raise InputError(*faults.found, f"{path}: nodes: {cause}")
    ordered = _in_order(nodes, f"{path}: nodes", faults)
    position = {node.name: at for at, node in enumerate(ordered)}
    return [
        Period(
            node.name,
            -1 if node.parent is None else position[node.parent],
            node.probability / sum(each.probability for each in nodes if each.parent == node.parent),
            node,
            f"{path}: nodes.{node.name}",
        )
        for node in ordered
    ]


def epochs_of(periods: Sequence[Period]) -> Indices:
    epochs: list[int] = []
    for period in periods:
        epochs.append(epochs[period.parent] + 1 if period.parent >= 0 else 0)
    return np.array(epochs)


def systems_of(periods: Sequence[Period], networks: Sequence[Network], supply: Supply, faults: Faults) -> list[System]:
    """By period, as the networks are. Each has what its parent has unless it says otherwise, or has another network."""
    unscaled: list[tuple[System, float]] = []
    for (_, parent, _, changes, place), network in zip(periods, networks, strict=True):
        inherits = parent >= 0 and networks[parent] is network
        system, scale = unscaled[parent] if inherits else (System.nominal(network), 1.0)
        scale = scale if changes.renewable_scale is None else changes.renewable_scale
        unscaled.append((system.changed(changes, network, place, faults), scale))
    return [system.settled(np.where(supply.is_renewable, scale, 1.0)) for system, scale in unscaled]


def tree_of(periods: Sequence[Period], epoch_years: Sequence[float], system: Indices, economics: Economics) -> Periods:
    """The last epoch may be infinitely long."""
    epoch, probability = epochs_of(periods), list[float]()
    for period in periods:
        probability.append(period.probability * (probability[period.parent] if period.parent >= 0 else 1.0))
    start_value = np.array([economics.discount(sum(epoch_years[:at])) for at in range(len(epoch_years))])
    years_value = start_value * [economics.annuity(each) for each in epoch_years]
    return Periods(
        names=tuple(period.name for period in periods),
        parent=np.array([period.parent for period in periods]),
        epoch=epoch,
        probability=np.array(probability),
        years=np.array(epoch_years, dtype=float)[epoch],
        start_value=start_value[epoch],
        years_value=years_value[epoch],
        system=system,
    )


def _in_order(nodes: Sequence[Node], place: str, faults: Faults) -> list[Node]:
    shape = Faults()
    names = [node.name for node in nodes]
    children: dict[str | None, list[Node]] = {}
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


def _cycle(nodes: Sequence[Node], reached: set[str]) -> str:
    parent_of = {node.name: node.parent or "" for node in nodes if node.name not in reached}
    walk = [next(iter(parent_of))]
    while walk.count(walk[-1]) == 1:
        walk.append(parent_of[walk[-1]])
    return " <- ".join(walk[walk.index(walk[-1]) :])
