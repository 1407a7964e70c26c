"""A plan's time: its blocks with their weights, and the loads, units and DC lines in each step of each system."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..arrays import Array, Floats, Indices
from ..errors import Faults, InputError
from ..horizon.axis import Block, TimeAxis
from ..horizon.offers import Offers, linearised
from ..horizon.profiles import HOURS_A_YEAR, Profiles, ProfileSettings, read_profiles
from ..horizon.supply import System, or_else
from ..horizon.year import Year, read_year
from ..network.costs import CostCurve
from ..network.elements import Network

Steps = Indices | slice


@dataclass(frozen=True, eq=False)
class PlanTime(TimeAxis):
    year: Year = field(kw_only=True)
    """The network's own system, with all its steps as one block."""
    blocks: tuple[Block, ...] = field(kw_only=True)
    has_listed_blocks: bool = field(default=False, kw_only=True)
    further_load_mw: float = field(default=0.0, kw_only=True)
    """The most that is drawn beyond the network's own loads."""

    @classmethod
    def of(cls, year: Year) -> "PlanTime":
        return cls((year.system,), year=year, blocks=year.blocks)

    @property
    def profiles(self) -> Profiles:
        return self.year.profiles

    @property
    def step_h(self) -> float:
        """Of a profile table with equal steps. Otherwise each step has its own, which `year` gives."""
        return self.year.settings.step_h

    def weight_h(self, block: int = 0) -> Floats:
        """By step of the block, how many hours of a year it stands for."""
        own = self.blocks[block]
        if self.has_listed_blocks:
            return own.repeats * self.year.step_h(own.rows)
        return self.year.weight_h(self.year.blocks[0])[own.rows]

    def load_mw(self, system: int = 0, steps: Steps = slice(None)) -> Floats:
        """By step and bus."""
        rows, taken = self._rows(steps)
        return self._years[system].load_mw(rows)[taken]

    def units(self, system: int = 0, steps: Steps = slice(None)) -> Offers:
        """The generators, and then the renewable sites. None must give more than it has."""
        year, (rows, taken), price = self._years[system], self._rows(steps), self.systems[system].price_per_mwh
        network, max_mw = year.network, year.available_mw(rows)
        min_mw = year.own(
            "min_mw", year.unit_names, rows, np.pad(network.generators.p_min_mw, (0, len(network.renewables)))
        )
        added_price = year.own("added_price", year.unit_names, rows, 0.0) * np.isnan(price)
        curves = self._unit_curves.copy()
        for at in np.flatnonzero(~np.isnan(price)):
            curves[at] = CostCurve((0.0, float(price[at])))
        return Offers(np.minimum(min_mw, max_mw)[taken], max_mw[taken], added_price[taken], curves)

    def links(self, steps: Steps = slice(None)) -> Offers:
        """The DC lines."""
        year, (rows, taken) = self.year, self._rows(steps)
        lines = year.network.dc_lines
        return Offers(
            year.own("link_min_mw", lines.name, rows, lines.p_min_mw)[taken],
            year.own("link_max_mw", lines.name, rows, lines.p_max_mw)[taken],
            year.own("link_price", lines.name, rows, 0.0)[taken],
            self._link_curves,
        )

    def check_calendar(self, faults: Faults, *, is_linked: bool) -> None:
        """Where a store or a ramp links the steps of a block, the table may have no gap within one."""
        is_joined = np.zeros(self.profiles.steps, dtype=bool)
        for block in self.blocks:
            is_joined[block.rows.start : block.rows.stop - 1] = is_linked
        self.profiles.calendar.check(self.profiles.source, self.profiles.lengths_h, is_joined, faults)

    def _rows(self, steps: Steps) -> tuple[slice, Steps]:
        """Rows of the year that hold these steps, and where the steps stand among them."""
        if isinstance(steps, slice):
            return slice(*steps.indices(self.profiles.steps)[:2]), slice(None)
        return slice(0, int(steps.max(initial=0)) + 1), steps

    @cached_property
    def _years(self) -> list[Year]:
        return [replace(self.year, system=system) for system in self.systems]

    @cached_property
    def _peak_mw(self) -> float:
        factor = np.abs(self.year.load_factor(slice(0, self.profiles.steps)))
        peak_mw = max(float((factor @ np.abs(system.load_mw)).max()) for system in self.systems)
        return peak_mw + self.further_load_mw or self.year.network.base_mva

    @cached_property
    def _unit_curves(self) -> Array:
        network = self.year.network
        units, max_mw = network.generators, np.max([system.capacity_mw for system in self.systems], axis=0)
        curves = self._linearised(units.cost, np.minimum(units.p_min_mw, 0.0), max_mw[: len(units)])
        return np.append(curves, np.array([CostCurve()] * len(network.renewables), dtype=object))

    @cached_property
    def _link_curves(self) -> Array:
        lines, rows = self.year.network.dc_lines, slice(0, self.profiles.steps)
        min_mw = self.year.own("link_min_mw", lines.name, rows, lines.p_min_mw).min(axis=0)
        max_mw = self.year.own("link_max_mw", lines.name, rows, lines.p_max_mw).max(axis=0)
        return self._linearised(lines.cost, min_mw, max_mw)

    def _linearised(self, curves: Array, min_mw: Floats, max_mw: Floats) -> Array:
        limits = np.nan_to_num([min_mw, max_mw], neginf=-self._peak_mw, posinf=self._peak_mw).tolist()
        ranges = zip(curves, *limits, strict=True)
        return np.array([linearised(curve, low, high, self._peak_mw) for curve, low, high in ranges], dtype=object)


def read_plan_time(
    settings: ProfileSettings, network: Network, path: Path, more: Sequence[str] = (), price: str = ""
) -> PlanTime:
    """From the profile table, or else from the network's snapshots. `more` and `price` name further columns to read.
    For those, a table may stand beside the snapshots."""
    system, count = System.of(network), len(network.snapshots.labels) if network.snapshots else 1
    if not (more or price) and (settings.table is None or count > 1):
        year, notes = read_year(network, system, settings, count, path)
        return PlanTime.of(replace(year, profiles=replace(year.profiles, notes=tuple(notes))))
    used = [*or_else(network.buses.profile, settings.load), *network.generators.profile]
    used += [*or_else(network.renewables.profile, settings.renewables), *network.storage.profile, *more]
    profiles = read_profiles(settings, used, path, [price], network=network)
    if count not in (1, profiles.steps):
        cause = f"the network has {count:,} snapshots, so the table needs a row for each, and not {profiles.steps:,}"
        raise InputError(f"{path}: profiles.table: {cause}")
    notes = [*profiles.notes, *profiles.calendar.notes(profiles.source, profiles.lengths_h)]
    return time_of(network, settings, replace(profiles, notes=tuple(notes)))


def time_of(network: Network, settings: ProfileSettings, profiles: Profiles) -> PlanTime:
    """The profiles' steps stand for the year in equal parts."""
    whole = Block(name="year", steps=profiles.steps, repeats=HOURS_A_YEAR / profiles.step_h / profiles.steps)
    settings = settings.model_copy(update={"step_h": profiles.step_h})
    return PlanTime.of(Year(network, System.of(network), profiles, settings, (whole,)))
