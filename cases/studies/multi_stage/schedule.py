"""The market's schedule, which redispatch departs from: the user's own, or the merit order."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Flags, Floats
from ...errors import Faults
from ...horizon.offers import Offers
from ...horizon.supply import Supply
from ...readers import existing_path
from ...readers.sheets import read_table_file
from ...readers.tables import Column, read_columns
from .settings import MultiStageSettings

BALANCE_TOLERANCE_MW = 1e-4
EXPORT_COLUMN = "export_mw"


@dataclass(frozen=True, eq=False)
class Schedule:
    """One stage's, by step."""

    load_mw: Floats
    """By bus, with the exports."""
    min_mw: Floats
    available_mw: Floats
    output_mw: Floats
    """By unit."""
    export_mw: Floats


def merit_order(demand_mw: Floats, units: Offers, is_renewable: Flags, *, exports: bool) -> Floats:
    """Least outputs first, then renewables, and then the cheapest. If a surplus can be exported, the first two run in
    full. Otherwise the dearest least outputs give way where the demand cannot take them."""
    owner, price = units.pieces.owner, units.piece_price
    drawn_mw = units.by_piece(np.minimum(units.max_mw, 0.0))
    held_mw, max_mw = units.by_piece(units.must_run_mw), units.by_piece(np.maximum(units.max_mw, 0.0))
    free_mw = (max_mw - held_mw) * is_renewable[owner]
    piece_mw = drawn_mw
    for offered_mw, is_all_run in ((held_mw, exports), (free_mw, exports), (max_mw - held_mw - free_mw, False)):
        piece_mw = piece_mw + (
            offered_mw if is_all_run else _cheapest(demand_mw - piece_mw.sum(axis=1), offered_mw, price)
        )
    return np.add.reduceat(piece_mw, np.searchsorted(owner, np.arange(len(is_renewable))), axis=1)


def _cheapest(wanted_mw: Floats, offered_mw: Floats, price: Floats) -> Floats:
    """By step and offer, what is taken. Ties are shared by size."""
    order = np.argsort(price, axis=1)
    is_short = np.take_along_axis(offered_mw, order, axis=1).cumsum(axis=1) < wanted_mw[:, None]
    last = np.minimum(is_short.sum(axis=1, keepdims=True), price.shape[1] - 1)
    marginal = np.take_along_axis(price, np.take_along_axis(order, last, axis=1), axis=1)
    below_mw, tied_mw = offered_mw * (price < marginal), offered_mw * (price == marginal)
    share = (wanted_mw - below_mw.sum(axis=1)) / np.maximum(tied_mw.sum(axis=1), 1e-200)
    return below_mw + tied_mw * np.clip(share, 0.0, 1.0)[:, None]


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
