"""A year of operation, cut into blocks: from a profile table, or from the network's own snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from ..arrays import Array, Floats, Indices, Texts, digest
from ..economics import HOURS_A_YEAR
from ..errors import Faults, InputError
from ..network.costs import CostCurve
from ..network.elements import DcLines, Generators, Network, Snapshots, Varying
from ..projects.options import Project
from ..readers.sheets import plain_name
from ..sections import Name, Positive, Section
from .profiles import Profiles, ProfileSettings, read_profiles
from .supply import System, or_else

YEAR_TOLERANCE = 0.01
"""Weights that add up to a year within this share are taken as they are."""


class Block(Section):
    name: Name = Field(description="Its name")
    first_step: int = Field(default=1, ge=1, description="Its first row of the profile table, from 1")
    steps: int = Field(ge=1, description="How many rows it has")
    repeats: Positive = Field(description="How many times a year it occurs")

    @property
    def rows(self) -> slice:
        return slice(self.first_step - 1, self.first_step - 1 + self.steps)


@dataclass(frozen=True, eq=False)
class Year:
    """Each method gives some rows of the year, by step and element."""

    network: Network
    system: System
    profiles: Profiles
    settings: ProfileSettings
    blocks: tuple[Block, ...] = ()
    has_own_weights: bool = False
    """Whether the weights are those of the network's snapshots, times each block's repeats."""

    @classmethod
    def of_one_hour(cls, network: Network, system: System) -> "Year":
        """The system as it stands, whatever profiles the network names."""
        constant: dict[str, Floats] = {
            plain_name(name): np.ones(1)
            for names in _profile_names(network, ProfileSettings()).values()
            for name in set(names.tolist())
        }
        block = Block(name="the hour", steps=1, repeats=HOURS_A_YEAR)
        return cls(network, system, Profiles(columns=constant), ProfileSettings(), (block,))

    def with_system(self, system: System) -> "Year":
        """With these loads, prices and nominal capacities. A PyPSA generator's limits are per unit of its capacity,
        and a price takes the place of its whole series."""
        if not (snapshots := self.network.snapshots):
            return replace(self, system=system)
        before_mw, capacity_mw = System.nominal(self.network).capacity_mw, System.of(self.network).capacity_mw
        min_mw = dict(snapshots.series.get("min_mw", {}))
        for at in np.flatnonzero(system.capacity_mw != before_mw):
            name, mw = str(self.unit_names[at]), system.capacity_mw[at]
            capacity_mw[at] = mw * (snapshots.sizes[name].peak_pu if name in snapshots.sizes else 1.0)
            if name in min_mw and 0 < before_mw[at] < np.inf:
                min_mw[name] = min_mw[name] * mw / before_mw[at]
            elif name in snapshots.series.get("min_pu", {}):
                min_mw[name] = snapshots.series["min_pu"][name] * mw
        priced = set(self.unit_names[~np.isnan(system.price_per_mwh)].tolist())
        added = {name: own for name, own in snapshots.series.get("added_price", {}).items() if name not in priced}
        snapshots = replace(snapshots, series={**snapshots.series, "min_mw": min_mw, "added_price": added})
        network = replace(self.network, snapshots=snapshots)
        return replace(self, network=network, system=replace(system, capacity_mw=capacity_mw))

    def step_h(self, rows: slice) -> Floats:
        if snapshots := own_snapshots(self.network, self.settings):
            return snapshots.step_h[rows]
        if self.profiles.unequal_h is not None:
            return self.profiles.unequal_h[rows]
        return np.full(rows.stop - rows.start, self.settings.step_h)

    def weight_h(self, block: Block) -> Floats:
        """How many hours of the year each step stands for."""
        if self.has_own_weights and self.network.snapshots:
            return block.repeats * self.network.snapshots.weight_h[block.rows]
        return block.repeats * self.step_h(block.rows)

    @cached_property
    def hours_h(self) -> float:
        """For how many hours of a year all its blocks stand."""
        return float(sum(self.weight_h(block).sum() for block in self.blocks))

    def cut(self, max_steps: int, breaks: Sequence[int] = ()) -> "Year":
        """All its steps, in blocks that are named after their first. A block also begins at each of the `breaks`."""
        firsts, repeats = sorted({0, *breaks}), self.blocks[0].repeats
        blocks = [
            Block(name=self.label(first), first_step=first + 1, steps=min(max_steps, end - first), repeats=repeats)
            for start, end in zip(firsts, [*firsts[1:], self.profiles.steps], strict=True)
            for first in range(start, end, max_steps)
        ]
        return replace(self, blocks=tuple(blocks))

    def load_factor(self, rows: slice) -> Floats:
        return self._factors("load", self.network.buses.name, rows)

    def load_mw(self, rows: slice) -> Floats:
        return self.load_factor(rows) * self.system.load_mw

    def available_mw(self, rows: slice) -> Floats:
        """The generators come first, and then the renewable sites."""
        factors = self._factors("available", self.unit_names, rows)
        return factors * np.where(factors == 0, 0.0, self.system.capacity_mw)  # a capacity may be infinite

    def inflow_mw(self, rows: slice) -> Floats:
        return self._factors("inflow", self.network.storage.name, rows) * self.network.storage.inflow_mw

    def followed_profiles(self, projects: Sequence[Project[Any]], rows: slice) -> dict[str, Floats]:
        """By name, each profile that one of the projects follows."""
        names = np.array(sorted({project.terms.followed_profile for project in projects} - {""}), dtype=str)
        is_column = ~np.isin(names, _varying_units(self.network))
        columns = self.profiles.of(np.where(is_column, names, "").tolist())[rows]
        sizes = self.network.snapshots.sizes if self.network.snapshots else {}
        peak_pu = np.where(is_column, 1.0, [sizes[name].peak_pu if name in sizes else 1.0 for name in names.tolist()])
        return dict(zip(names.tolist(), (self.own("available", names, rows, columns) * peak_pu).T, strict=True))

    def own(self, quantity: Varying, names: Texts, rows: slice, otherwise: ArrayLike) -> Floats:
        """The network's own series of these elements."""
        values = np.full((rows.stop - rows.start, len(names)), otherwise, dtype=float)
        if series := self.network.snapshots and self.network.snapshots.series.get(quantity):
            for at, name in enumerate(names.tolist()):
                if name in series:
                    values[:, at] = series[name][rows] if len(series[name]) > 1 else series[name]
        return values

    def snapshot(self, step: int) -> Network:
        """The network as it is in one step. No unit must give more than it has."""
        network, rows = self.network, slice(step, step + 1)
        buses, branches, units, links = network.buses, network.branches, network.generators, network.dc_lines
        [factor], (max_mw, sites_mw) = self.load_factor(rows), np.split(self.available_mw(rows)[0], [len(units)])
        [min_mw] = self.own("min_mw", units.name, rows, units.p_min_mw)

        def priced(quantity: Varying, table: Generators | DcLines) -> Array:
            cost, [added] = table.cost.copy(), self.own(quantity, table.name, rows, 0.0)
            for at in np.flatnonzero(added):
                constant, linear, *others = cost[at].polynomial or (0.0, 0.0)
                cost[at] = CostCurve((constant, linear + added[at], *others))
            return cost

        [load_mvar] = self.own("load_mvar", buses.name, rows, factor * buses.load_mvar)
        rated = np.where(np.isinf(branches.rating_mva), 1.0, self.own("rating", branches.name, rows, 1.0)[0])
        return replace(
            network,
            buses=replace(buses, load_mw=factor * buses.load_mw, load_mvar=load_mvar),
            branches=replace(branches, rating_mva=rated * branches.rating_mva),
            generators=replace(
                units, p_min_mw=np.minimum(min_mw, max_mw), p_max_mw=max_mw, cost=priced("added_price", units)
            ),
            renewables=replace(network.renewables, capacity_mw=sites_mw),
            dc_lines=replace(
                links,
                cost=priced("link_price", links),
                p_min_mw=self.own("link_min_mw", links.name, rows, links.p_min_mw)[0],
                p_max_mw=self.own("link_max_mw", links.name, rows, links.p_max_mw)[0],
            ),
        )

    def digests(self) -> dict[str, str]:
        return (
            {"the time step": str(self.settings.step_h)}
            | self.profiles.digests_of_steps()
            | {
                f"the profile {name}": digest(each.astype("<f8").tobytes().hex())
                for name, each in self.profiles.columns.items()
            }
        )

    def label(self, step: int) -> str:
        calendar = self.profiles.calendar
        if snapshots := own_snapshots(self.network, self.settings):
            return snapshots.labels[step]
        return calendar.labels[step] if calendar.has_times else f"step {step + 1}"

    @cached_property
    def unit_names(self) -> Texts:
        return np.append(self.network.generators.name, self.network.renewables.name)

    def _factors(self, quantity: Varying, names: Texts, rows: slice) -> Floats:
        table, position = self._tables[quantity]
        return self.own(quantity, names, rows, table[rows][:, position])

    @cached_property
    def _tables(self) -> dict[Varying, tuple[Floats, Indices]]:
        used = _profile_names(self.network, self.settings).items()
        distinct = {quantity: np.unique(names, return_inverse=True) for quantity, names in used}
        return {quantity: (self.profiles.of(names), position) for quantity, (names, position) in distinct.items()}


def own_snapshots(network: Network, settings: ProfileSettings) -> Snapshots | None:
    """The network's snapshots, if they are the year's steps."""
    snapshots = network.snapshots
    return snapshots if snapshots and (settings.table is None or len(snapshots.labels) > 1) else None


def _varying_units(network: Network) -> list[str]:
    return list(network.snapshots.series.get("available", ())) if network.snapshots else []


def _profile_names(network: Network, settings: ProfileSettings) -> dict[Varying, Texts]:
    return {
        "load": or_else(network.buses.profile, settings.load),
        "available": np.append(network.generators.profile, or_else(network.renewables.profile, settings.renewables)),
        "inflow": network.storage.profile,
    }


def read_year(
    network: Network,
    system: System,
    settings: ProfileSettings,
    blocks: Sequence[Block] | int,
    study_file: Path,
    key: str = "profiles.table",
    *,
    factors: Sequence[str] = (),
    prices: Sequence[str] = (),
) -> tuple[Year, list[str]]:
    """`blocks` are the listed ones, or the number of steps into which the whole year is cut. `factors` and `prices`
    name further columns, for which a table may stand beside the network's own snapshots. Also returns notes."""
    snapshots, faults = own_snapshots(network, settings), Faults()
    factors = [name for name in factors if name and name not in _varying_units(network)]
    if snapshots and settings.table is not None and not any([*factors, *prices]):
        raise InputError(
            f"{study_file}: {key}: the network has {len(snapshots.labels):,} snapshots of its own; remove this"
        )
    used = [name for names in _profile_names(network, settings).values() for name in names.tolist()]
    profiles = read_profiles(settings, [*used, *factors], study_file, prices, key, network=network)
    settings, is_own = settings.model_copy(update={"step_h": profiles.step_h}), snapshots is not None
    if snapshots:
        if settings.table is not None and profiles.steps != (count := len(snapshots.labels)):
            cause = (
                f"the network has {count:,} snapshots, so the table needs a row for each, and not {profiles.steps:,}"
            )
            raise InputError(f"{study_file}: {key}: {cause}")
        profiles = Profiles(network.source, len(snapshots.labels), profiles.columns, profiles.notes)
    year, count = Year(network, system, profiles, settings), profiles.steps
    notes = list(profiles.notes)
    if isinstance(blocks, int):
        covered_h = float(snapshots.weight_h.sum()) if snapshots else settings.step_h * count
        is_a_year = is_own and abs(covered_h / HOURS_A_YEAR - 1) <= YEAR_TOLERANCE
        if is_own and not is_a_year:
            notes.append(f"The network's snapshots, whose weights add up to {covered_h:,g} h, stand for a year.")
        whole = Block(name="year", steps=count, repeats=1.0 if is_a_year else HOURS_A_YEAR / covered_h)
        year = replace(year, blocks=(whole,), has_own_weights=is_own)
        year = year.cut(blocks)
    else:
        _check_blocks(list(blocks), profiles, study_file, faults)
        year = replace(year, blocks=tuple(blocks))
    faults.raise_any()
    is_joined = np.zeros(count, dtype=bool)
    for block in year.blocks:
        is_joined[block.rows.start : block.rows.stop - 1] = True
    is_joined |= blocks == 1
    profiles.calendar.check(profiles.source, profiles.lengths_h, is_joined, faults)
    notes += profiles.calendar.notes(profiles.source, profiles.lengths_h, of_jumps=isinstance(blocks, int))
    faults.raise_any()
    if abs((hours := year.hours_h) / HOURS_A_YEAR - 1) > YEAR_TOLERANCE:
        notes.append(f"The blocks stand for {hours:,.0f} hours of each year, as their repeats say.")
    return year, notes


def _check_blocks(blocks: list[Block], profiles: Profiles, path: Path, faults: Faults) -> None:
    names = [block.name for block in blocks]
    for at, block in enumerate(blocks):
        place = f"{path}: blocks[{at + 1}]"
        if names.index(block.name) < at:
            faults.add(place, f"there is already a block named '{block.name}'")
        if block.rows.stop > profiles.steps:
            cause = (
                f"the block '{block.name}' ends at step {block.rows.stop}, but {profiles.source} has {profiles.steps}"
            )
            faults.add(place, f"the profile is too short: {cause}")


def pieces(block: Block, max_steps: int) -> list[Block]:
    if block.steps <= max_steps:
        return [block]
    return [
        block.model_copy(
            update={
                "name": f"{block.name}, from its step {first + 1}",
                "first_step": block.first_step + first,
                "steps": min(max_steps, block.steps - first),
            }
        )
        for first in range(0, block.steps, max_steps)
    ]
