"""The independent checks of the two lower layers, in plain NumPy, and of each microgrid's optimality."""

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...checks.violation import Violation, largest, outside
from ...outcome import SolveError
from .microgrid import KW_PER_MW, Follower

BILL_TOLERANCE = 1e-6
"""As a share of a day's bill."""


def feeder_flow(study: TsoDsoStudy, index: int, net_import_kw: Floats) -> tuple[Floats, Floats]:
    """The feeder's import in kW by step, and its voltages by step and bus."""
    feeder = study.day.feeders[index]
    flow_kva = feeder.load_kw + 1j * feeder.load_kvar
    for microgrid, drawn_kw in zip(study.day.microgrids, net_import_kw, strict=True):
        if microgrid.feeder == index:
            flow_kva[:, microgrid.bus] += drawn_kw + 1j * microgrid.load_kvar
    for bus in range(len(feeder.buses) - 1, 0, -1):
        flow_kva[:, feeder.parent[bus]] += flow_kva[:, bus]
    drop = 2 * (feeder.r_pu * flow_kva.real + feeder.x_pu * flow_kva.imag) / KW_PER_MW / study.network.base_mva
    squared = np.ones(drop.shape)
    for bus in range(1, len(feeder.buses)):
        squared[:, bus] = squared[:, feeder.parent[bus]] - drop[:, bus]
    return flow_kva[:, 0].real, np.sqrt(np.maximum(squared, 0.0))


def check_voltages(study: TsoDsoStudy, net_import_kw: Floats) -> Violation:
    """Raises a SolveError that names the place, as a voltage out of bounds is no fault of the solver."""
    violations = []
    for index, feeder in enumerate(study.day.feeders):
        voltage = feeder_flow(study, index, net_import_kw)[1]
        excess = outside(voltage, feeder.v_min_pu, feeder.v_max_pu)
        violations.append(largest({"a feeder's voltage limit": excess}))
        if not violations[-1].is_tolerable:
            step, bus = np.unravel_index(excess.argmax(), excess.shape)
            raise SolveError(
                f"bus '{feeder.buses[bus]}' of feeder '{feeder.name}' is at {voltage[step, bus]:.4f} p.u. in step "
                f"{step + 1}, outside {feeder.v_min_pu:g} to {feeder.v_max_pu:g}"
            )
    return max(violations)


def check_follower(follower: Follower, values: Floats, prices: Floats) -> Violation:
    """Its schedule must be possible, and as good for it as its own answer to these prices."""
    microgrid, columns = follower.study.day.microgrids[follower.index], follower.alone[0]
    battery, level = microgrid.battery, values[columns.level]
    assert battery is not None
    best = follower.answer(follower.model(), prices).objective
    own = (follower.bill + prices @ follower.flexibility[1]) @ values
    if own - best > BILL_TOLERANCE * max(abs(best), 1.0):
        raise SolveError(f"microgrid '{microgrid.name}' could save {own - best:.3g} a day by leaving its schedule")
    charging, discharging = values[columns.charging], values[columns.discharging]
    level_in, grid_in, cells_in = (charging @ battery.charging).T
    level_out, grid_out, cells_out = (discharging @ battery.discharging).T
    gain = follower.study.time.step_h * (cells_in - cells_out) / battery.capacity_kwh
    surplus_kw = follower.net_import_kw(values) - microgrid.net_load_kw - grid_in + grid_out
    return largest(
        {
            "a microgrid's balance": np.abs(surplus_kw) / max(battery.capacity_kwh, 1.0),
            "a battery's energy": np.abs(np.append(np.diff(level) - gain, level[[0, -1]] - battery.start_level)),
            "a battery's level": np.append(
                outside(level, battery.least_level, battery.most_level), abs(level_in + level_out - level[:-1])
            ),
            "a battery's mix": np.concatenate(
                [-charging, -discharging, abs(charging.sum(axis=1) - 1), abs(discharging.sum(axis=1) - 1)], axis=None
            ),
        }
    )
