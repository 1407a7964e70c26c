"""The market's schedule, which redispatch departs from: the user's own, or the merit order."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Flags, Floats
from ...errors import Faults
from ...readers import existing_path
from ...readers.sheets import read_table_file
from ...readers.tables import Column, read_columns
from ...time.supply import Supply
from .settings import MultiStageSettings

BALANCE_TOLERANCE_MW = 1e-4
EXPORT_COLUMN = "export_mw"


@dataclass(frozen=True, eq=False)
class Schedule:
    """One stage's, by step."""

    load_mw: Floats
    """By bus, with the exports."""
    available_mw: Floats
    output_mw: Floats
    """By unit."""
    export_mw: Floats


def merit_order(
    demand_mw: Floats, available_mw: Floats, price: Floats, is_renewable: Flags, *, exports: bool
) -> Floats:
    """Renewables first, and then the cheapest, with ties shared by capacity. If it can be exported, all renewable
    output runs."""
    output_mw, left_mw = np.zeros(available_mw.shape), demand_mw.copy()
    rank = np.where(is_renewable, -np.inf, price)
    for level in np.unique(rank):
        offered_mw = np.maximum(available_mw[:, rank == level], 0.0)
        share = np.clip(left_mw / np.maximum(offered_mw.sum(axis=1), 1e-300), 0.0, 1.0)
        output_mw[:, rank == level] = offered_mw * (1.0 if exports and np.isinf(level) else share[:, None])
        left_mw -= output_mw[:, rank == level].sum(axis=1)
    return output_mw


def read_schedule(settings: MultiStageSettings, supply: Supply, step_count: int, study_file: Path) -> Floats:
    """By stage, step and unit, with the export as a last unit. NaN for the steps that the table lacks."""
    assert settings.schedule.table is not None
    path = existing_path(settings.schedule.table, study_file.parent, f"{study_file}: schedule.table: ")
    units = dict.fromkeys([*supply.name.tolist(), EXPORT_COLUMN], Column(default=0.0))
    wanted = {"year": Column(), "step": Column(default=1.0)} | units
    columns = read_columns(read_table_file(path, settings.schedule.sheet, "schedule"), wanted)
    years, faults = [stage.year for stage in settings.stages], Faults()
    given_mw = np.full((len(years), step_count, len(units)), np.nan)
    rows = np.array([columns[name] for name in units]).T
    for place, year, step, row in zip(columns["place"], columns["year"], columns["step"], rows, strict=True):
        if year not in years:
            faults.add(place, f"no stage begins in {year:g}; the stages' years are {', '.join(map(str, years))}")
        elif not (1 <= step <= step_count and step == int(step)):
            faults.add(place, f"the step {step:g} is not one of the profiles' rows, 1 to {step_count}")
        elif not np.isnan(given_mw[years.index(year), int(step) - 1, 0]):
            faults.add(place, f"there is already a row for step {step:g} of {year:g}")
        else:
            given_mw[years.index(year), int(step) - 1] = row
    faults.raise_any()
    return given_mw
