"""A block's dispatch, checked and priced without the LP."""

from typing import NamedTuple

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.appraisal.study import AppraisalStudy
from ...checks.dc_power_flow import MIN_SHED_MW, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...checks.outage_flows import CheckedFlows
from ...checks.violation import largest, outside, tolerated
from ...conditions import FlowLimits
from .hours import Hours
from .model import BlockModel, Schedule
from .topology import Topology


class Verified(NamedTuple):
    cost: float
    metrics: Floats
    """CO2 in t, renewable energy spilled and energy not served in MWh."""
    violation_pu: float
    flows: CheckedFlows


def verify(
    study: AppraisalStudy,
    hours: Hours,
    model: BlockModel,
    topology: Topology,
    is_built: Flags,
    schedule: Schedule,
    limits: FlowLimits,
) -> Verified:
    """Raises SolveError if the dispatch breaks any constraint."""
    grid, (output_mw, shed_mw, link_mw, setpoints), weight_h = study.grid, schedule, hours.weight_h[:, 0]
    effects = model.portfolio.check(is_built[model.devices] * 1.0, setpoints)
    injection_mw = fixed_injection_mw(grid, hours.load_mw - shed_mw, link_mw) + effects.injection_mva.real
    flows = topology.power_flows.check(
        injection_mw + summed_by_bus(grid, study.supply.bus, output_mw), effects.steer_rad, limits
    )
    excesses_mw = {
        "a unit's limit": outside(output_mw, hours.min_mw, hours.available_mw),
        "a limit on shedding": outside(shed_mw, np.minimum(hours.load_mw, 0), np.maximum(hours.load_mw, 0)),
        "a DC line's limit": outside(link_mw, hours.link_min_mw, hours.link_max_mw),
        "a store's inflow": outside(setpoints["inflow"][:, model.existing] * grid.base_mva, 0.0, hours.inflow_mw),
    }
    own = largest({name: excess / grid.base_mva for name, excess in excesses_mw.items()} | effects.excess_pu)
    priced = ((output_mw, hours.price), (shed_mw, hours.shed_price), (link_mw, hours.link_price))
    cost_per_h = effects.cost_per_h + sum((amount * price).sum(axis=1) for amount, price in priced)
    by_step = [
        (np.maximum(output_mw, 0) * study.supply.co2_t_per_mwh).sum(axis=1),
        np.maximum(hours.available_mw - output_mw, 0)[:, study.is_renewable].sum(axis=1),
        (shed_mw * (shed_mw > MIN_SHED_MW)).sum(axis=1),
    ]
    return Verified(
        float((cost_per_h * weight_h).sum()),
        (by_step * weight_h).sum(axis=1),
        tolerated(max(own, flows.violation)),
        flows,
    )
