"""The market's schedule, which redispatch departs from: the user's own, the network's, or the merit order."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...errors import Faults
from ...horizon.futures import Future
from ...readers import existing_path
from ...readers.sheets import read_table_file
from ...readers.tables import Column, read_columns
from ..study import Study
from .settings import ScheduleSettings

BALANCE_TOLERANCE_MW = 1e-4
EXPORT_COLUMN = "export_mw"
MAX_STEPS_NAMED = 5
CURTAILMENT_OVER_MEAN_PRICE = 5
FREE_SHARE = 0.01
"""A price below this share of the dearest unit's is next to nothing."""


@dataclass(frozen=True, eq=False)
class Schedule:
    settings: ScheduleSettings
    is_renewable: Flags
    """By unit, whether it is scheduled first, and compensated when it is curtailed."""
    own_use_mw: float
    """What shunts and DC lines take."""
    export_buses: Indices
    given_mw: Floats | None
    """By system, step and unit, with the export as a last unit. NaN for the steps that the table lacks."""

    def fixed_mw(self, study: Study, future: Future, rows: slice) -> Floats | None:
        """By step and unit, with the export as a last unit, unless the merit order decides."""
        if self.given_mw is not None:
            return self.given_mw[future.system, rows]
        if self.settings.source == "merit-order":
            return None
        own_mw = np.pad(study.network.generators.p_mw, (0, len(study.network.renewables)))
        return np.pad(np.where(self.is_renewable, future.year.available_mw(rows), own_mw), ((0, 0), (0, 1)))

    def curtailment_price(self, study: Study, future: Future) -> float:
        if self.settings.curtailment_price is not None:
            return self.settings.curtailment_price
        own = future.year.system.price_per_mwh
        prices = np.where(np.isnan(own), study.supply.price_per_mwh, own)[~self.is_renewable]
        return CURTAILMENT_OVER_MEAN_PRICE * float(prices.sum()) / max(len(prices), 1)


def resolve_schedule(settings: ScheduleSettings, study: Study, steps: Sequence[int], path: Path) -> Schedule:
    """Raises InputError unless it balances in the `steps`, or without any in all steps of the study's blocks."""
    network, supply, lines, faults = study.network, study.supply, study.network.dc_lines, Faults()
    for bus in set(settings.export_buses) - set(network.bus_index):
        faults.add(f"{path}: schedule.export_buses", network.no_such_bus(bus))
    faults.raise_any()
    schedule = Schedule(
        settings,
        supply.is_renewable & (supply.price_per_mwh <= FREE_SHARE * supply.price_per_mwh.max(initial=0.0)),
        float(network.buses.shunt_mw.sum() + np.sum(lines.loss_mw + lines.loss_share * lines.p_mw)),
        np.array([network.bus_index[bus] for bus in settings.export_buses], dtype=np.int64),
        None if settings.table is None else _read_table(settings.table, settings.sheet, study, path),
    )
    place = path.parent / settings.table if settings.table else f"{path}: schedule"
    for future in study.horizon.futures:
        in_blocks = [step for block in future.year.blocks for step in range(block.rows.start, block.rows.stop)]
        _check_balance(schedule, study, future, np.array(steps or in_blocks), place, faults)
    faults.raise_any()
    return schedule


def _read_table(table: str, sheet: str | None, study: Study, study_file: Path) -> Floats:
    path = existing_path(table, study_file.parent, f"{study_file}: schedule.table: ")
    units = dict.fromkeys([*study.supply.name.tolist(), EXPORT_COLUMN], Column(default=0.0))
    wanted = {"stage": Column(str), "step": Column(default=1.0)} | units
    columns = read_columns(read_table_file(path, sheet, "schedule"), wanted)
    names, step_count, faults = study.horizon.periods.names, study.horizon.futures[0].year.profiles.steps, Faults()
    given_mw = np.full((len(names), step_count, len(units)), np.nan)
    rows = np.array([columns[name] for name in units]).T
    for place, name, step, row in zip(columns["place"], columns["stage"], columns["step"], rows, strict=True):
        if name not in names:
            faults.add(place, f"there is no stage or node '{name}'; choose from {', '.join(names)}")
        elif not (1 <= step <= step_count and step == int(step)):
            faults.add(place, f"the step {step:g} is not one of the profiles' rows, 1 to {step_count}")
        elif not np.isnan(given_mw[names.index(name), int(step) - 1, 0]):
            faults.add(place, f"there is already a row for step {step:g} of {name}")
        else:
            given_mw[names.index(name), int(step) - 1] = row
    faults.raise_any()
    return given_mw


def _check_balance(
    schedule: Schedule, study: Study, future: Future, steps: Indices, place: object, faults: Faults
) -> None:
    year, supply, tree, rows = future.year, study.supply, study.horizon.periods, slice(0, int(steps.max()) + 1)
    stage = tree.names[tree.system.tolist().index(future.system)]
    available_mw, demand_mw = (
        year.available_mw(rows)[steps],
        year.load_mw(rows)[steps].sum(axis=1) + schedule.own_use_mw,
    )
    min_mw = np.minimum(year.own("min_mw", supply.name, rows, supply.min_mw)[steps], 0.0)
    if (fixed_mw := schedule.fixed_mw(study, future, rows)) is None:
        has_exit = len(schedule.export_buses) > 0
        total_mw = np.clip(demand_mw, -np.inf if has_exit else min_mw.sum(axis=1), available_mw.sum(axis=1))
    else:
        output_mw = fixed_mw[steps, :-1]
        total_mw, demand_mw = output_mw.sum(axis=1), demand_mw + fixed_mw[steps, -1] * bool(len(schedule.export_buses))
        is_outside = (output_mw > available_mw + BALANCE_TOLERANCE_MW) | (output_mw < min_mw - BALANCE_TOLERANCE_MW)
        for at, unit in np.argwhere(is_outside)[:MAX_STEPS_NAMED]:
            cause = f"{output_mw[at, unit]:g} MW for '{supply.name[unit]}', which can give {available_mw[at, unit]:g}"
            faults.add(place, f"step {steps[at] + 1} of {stage} schedules {cause}")
    for at in np.flatnonzero(~(np.abs(total_mw - demand_mw) <= BALANCE_TOLERANCE_MW))[:MAX_STEPS_NAMED]:
        cause = f"does not balance: {total_mw[at]:,.4f} MW are scheduled for a demand of {demand_mw[at]:,.4f} MW"
        if (capacity_mw := available_mw[at].sum()) < demand_mw[at]:
            cause += f"; all units together can give only {capacity_mw:,.4f} MW"
        faults.add(place, f"step {steps[at] + 1} of {stage} {'has no row' if np.isnan(total_mw[at]) else cause}")
