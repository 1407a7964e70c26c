"""From operating points to the records that screening keeps of them. Only a point that passes the check is known."""

import numpy as np

from ...cases.arrays import Flags, Floats
from ..checks.violation import Violation
from .findings import Arrays, Records
from .operating_point import OperatingPoint
from .work import Reach


def state_records(point: OperatingPoint, members: Flags, reach: Reach, rows: Flags) -> Records:
    """For outage states, which are these `rows` of `reach`. Costs other than curtailment are for the caller to add."""
    records, intact = _records(point), reach.intact_row[rows]
    if (violation := point.check(members, reach.intact_mw[intact])).is_tolerable or len(intact) == 1:
        records.violation_pu[:], records.is_known[:] = violation.size_pu, violation.is_tolerable
    else:
        for at, alone in enumerate(np.eye(len(intact), dtype=bool)):
            violation = point.of_states(alone).check(members, reach.intact_mw[intact[alone]])
            records.violation_pu[at], records.is_known[at] = violation.size_pu, violation.is_tolerable
    if records.move_mw.size:
        move_mw = point.operation.generation_mva.real - reach.first_intact_mw[intact]
        records.move_mw[:] = np.where(point.data.is_held, move_mw * (np.abs(move_mw) > 1e-9), np.nan)
    return records


def master_arrays(point: OperatingPoint, violation: Violation, objective: float, gains: Floats) -> Arrays:
    """One record for all the master's states, and what it has decided for the others."""
    by_state = _records(point)
    record = Records(*(values.max(axis=0, keepdims=True) for values in vars(by_state).values()))
    record.is_known[0], record.violation_pu[0], record.gains[0] = True, violation.size_pu, gains
    record.cost[0] = objective if point.study.settings.objective == "cost" else by_state.cost.sum()
    intact_mw = point.operation.generation_mva.real[point.data.is_outage[:, 0] == 0]
    shares = np.column_stack([point.objective_by_state(), by_state.worst_bus_mw, by_state.shed_mw])
    return record.as_arrays() | {"by_state": shares, "size": np.clip(point.size, 0.0, 1.0), "intact_mw": intact_mw}


def _records(point: OperatingPoint) -> Records:
    records, shed_mw = Records.unknown(point.study, len(point.shed_mw)), np.maximum(point.shed_mw, 0.0)
    records.shed_mw, records.worst_bus_mw, records.used = shed_mw.sum(axis=1), shed_mw.max(axis=1), point.used_size()
    if point.study.settings.objective == "curtailment":
        records.cost[:] = point.objective_by_state()
    return records
