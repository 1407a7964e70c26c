"""One block of one scenario as plain arrays, in MW and by step."""

from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.appraisal.study import AppraisalStudy
from ....cases.time.axis import Block
from ....cases.time.supply import mean_prices


@dataclass(frozen=True)
class Hours:
    weight_h: Floats
    """How many hours of the year each step stands for, as a column."""
    step_h: Floats
    load_mw: Floats
    shed_price: Floats
    """By bus. It is negative where the load is."""
    min_mw: Floats
    available_mw: Floats
    price: Floats
    """By unit and MWh, with its CO2."""
    link_min_mw: Floats
    link_max_mw: Floats
    link_price: Floats
    inflow_mw: Floats
    rating_factor: Floats
    """By branch and step, or a single 1."""


def hours_of(study: AppraisalStudy, scenario: int, block: Block) -> Hours:
    """A unit may be off, and a negative load may be spilled for nothing, unless the network has its own series."""
    future, supply, rows = study.futures[scenario], study.supply, block.rows
    year, links, snapshots = future.year, study.network.dc_lines, study.network.snapshots
    load_mw, available_mw = year.load_mw(rows), year.available_mw(rows)
    min_mw = year.own("min_mw", supply.name, rows, 0.0 if snapshots else np.minimum(supply.min_mw, 0.0))
    price = year.system.price_per_mwh + future.prices.co2_per_t * supply.co2_t_per_mwh
    has_rating_series = snapshots and snapshots.series["rating"]
    return Hours(
        weight_h=year.weight_h(block)[:, None],
        step_h=year.step_h(rows)[:, None],
        load_mw=load_mw,
        shed_price=future.prices.load_curtailment * np.where(load_mw >= 0, 1.0, -1.0 * bool(snapshots)),
        min_mw=np.clip(min_mw, np.minimum(supply.min_mw, 0.0), available_mw),
        available_mw=available_mw,
        price=price + year.own("added_price", supply.name, rows, 0.0),
        link_min_mw=year.own("link_min_mw", links.name, rows, links.p_min_mw),
        link_max_mw=year.own("link_max_mw", links.name, rows, links.p_max_mw),
        link_price=mean_prices(links) + year.own("link_price", links.name, rows, 0.0),
        inflow_mw=year.inflow_mw(rows),
        rating_factor=year.own("rating", study.grid.branches.name, rows, 1.0).T
        if has_rating_series
        else np.ones((1, 1)),
    )
