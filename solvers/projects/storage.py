"""A store moves energy between the steps of a block. It may also lose energy as it stands, and have an inflow.

In a state that stands alone it has no level, and gives or takes for one step.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Storage
from ...cases.projects.options import Project
from ..checks.violation import outside
from ..conditions import States
from ..modelling.element import Constraint, Element, Expression, Model, Objective, declare_data, declare_ports
from ..modelling.program import ABSENT, Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


@Element
def converter(m: Model) -> None:
    declare_ports(m, "taken", "given")
    declare_data(m, "price", "charge_price")
    m.p_drawn = Expression(expr=m.taken - m.given)
    m.cost = Objective(expr=m.price * m.given + m.charge_price * m.taken)


@Element
def reservoir(m: Model) -> None:
    """One step. `inflow` is what it does not spill, and `kept` is the share of its energy that outlasts the step."""
    declare_ports(m, "taken", "given", "inflow", "energy", "energy_before")
    declare_data(m, "charge_efficiency", "discharge_efficiency", "hours", "kept", "initial")
    gain = m.charge_efficiency * m.taken - m.given / m.discharge_efficiency + m.inflow
    m.level = Constraint(expr=m.energy - m.kept * m.energy_before - m.initial - m.hours * gain == 0)


@Element
def headroom(m: Model) -> None:
    """After an outage it could draw `more` or `less` than planned, for the whole step."""
    declare_ports(m, "taken", "given", "energy_before", "more", "less", "size")
    declare_data(m, "charge_efficiency", "discharge_efficiency", "hours", "kept", "initial")
    declare_data(m, "max_taken", "max_given", "capacity")
    draw, left = m.taken - m.given, m.kept * m.energy_before + m.initial
    m.charging = Constraint(expr=draw + m.more - m.max_taken * m.size <= 0)
    m.discharging = Constraint(expr=m.less - draw - m.max_given * m.size <= 0)
    m.room = Constraint(expr=left + m.hours * m.charge_efficiency * (draw + m.more) - m.capacity * m.size <= 0)
    m.stock = Constraint(expr=m.hours * (m.less - draw) / m.discharge_efficiency - left <= 0)


class Stores(Equations[Storage]):
    """The inflow is 0 until the caller raises the upper bound of its columns, and checks it."""

    PARTY = "storage"
    CORRECTED = "taken"

    def __init__(self, projects: Sequence[Project[Storage]], states: States, *, is_chronological: bool) -> None:
        super().__init__(projects, states, is_chronological=is_chronological)
        keys = {"taken": "max_charge_mw", "given": "power_mw", "energy": "energy_mwh"}
        self._max_pu = {name: self.key(key) / self.base_mva for name, key in keys.items()}
        self._for_one_step_pu = {
            name: np.minimum(self._max_pu[name], self._max_pu["energy"] / states.step_h) for name in ("taken", "given")
        }
        self._limits_pu = self._max_pu if is_chronological else self._for_one_step_pu
        self._initial_pu = np.array([getattr(each.terms, "initial_mwh", np.nan) for each in projects]) / self.base_mva

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        for name, max_pu in self._limits_pu.items():
            self.setpoint(program, name, size, is_open, 0.0, max_pu)
        program.place(
            converter,
            taken=self.columns["taken"],
            given=self.columns["given"],
            price=self.price_pu(self.key("cost_per_mwh")),
            charge_price=self.price_pu(self.key("charge_cost_per_mwh")),
            p_drawn=terminals.p_balance[..., self.bus],
        )
        if self.is_chronological:
            self._place_levels(program, size, is_open)

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        """The setpoint "correction" is what it draws more after an outage."""
        taken, given = setpoints["taken"], setpoints["given"]
        draw = taken - given + setpoints.get("correction", 0.0) * self.key("corrective")
        effects.inject(self.bus, -draw * self.base_mva)
        effects.cost_per_h += (
            given @ self.key("cost_per_mwh") + taken @ self.key("charge_cost_per_mwh")
        ) * self.base_mva
        excesses = [outside(setpoints[name], 0.0, size * max_pu) for name, max_pu in self._limits_pu.items()]
        effects.excess_pu["a store's limit"] = np.array(excesses)
        if not self.is_chronological:
            return
        charging, discharging, hours = (
            self.key("charge_efficiency"),
            self.key("discharge_efficiency"),
            self.states.step_h,
        )
        left = setpoints["energy"][np.arange(-1, len(draw) - 1)] * (1 - self.key("standing_loss_per_h")) ** hours
        left[0] = np.where(np.isnan(self._initial_pu), left[0], self._initial_pu)
        stored = taken * charging - given / discharging + setpoints["inflow"]
        effects.excess_pu["a store's balance"] = abs(setpoints["energy"] - left - hours * stored)
        if "correction" in setpoints:
            after = left + hours * draw * np.where(draw > 0, charging, 1 / discharging)
            by_power = outside(draw, -size * self._max_pu["given"], size * self._max_pu["taken"])
            excess = np.maximum(by_power, outside(after, 0.0, size * self._max_pu["energy"]))
            effects.excess_pu["a store's limit after an outage"] = excess[:, self.key("corrective")]

    def corrective_ranges(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {name: (0.0, max_pu) for name, max_pu in self._for_one_step_pu.items()}

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        """Energy that merely stays in the store needs none of it."""
        change = setpoints.get("correction", 0.0)
        taken, given = setpoints["taken"] + np.maximum(change, 0.0), setpoints["given"] - np.minimum(change, 0.0)
        max_taken, max_given = (np.maximum(self._limits_pu[name], 1e-300) for name in ("taken", "given"))
        return np.maximum(taken / max_taken, given / max_given)

    def _place_levels(self, program: Program, size: Indices, is_open: Flags) -> None:
        energy, is_corrective = self.columns["energy"], self.key("corrective")
        self.columns["inflow"] = program.variables(energy.shape, 0.0, 0.0)
        before, initial = np.roll(energy, 1, axis=0), np.zeros(energy.shape)
        before[0, ~np.isnan(self._initial_pu)], initial[0] = ABSENT, np.nan_to_num(self._initial_pu)
        step = {
            "taken": self.columns["taken"],
            "given": self.columns["given"],
            "energy_before": before,
            "charge_efficiency": self.key("charge_efficiency"),
            "discharge_efficiency": self.key("discharge_efficiency"),
            "hours": self.states.step_h,
            "kept": (1 - self.key("standing_loss_per_h")) ** self.states.step_h,
            "initial": initial,
        }
        program.place(reservoir, **step, energy=energy, inflow=self.columns["inflow"])
        if is_corrective.any():
            span_pu = (self._max_pu["taken"] + self._max_pu["given"]) * is_corrective
            program.place(
                headroom,
                where=is_corrective,
                **step,
                more=self.setpoint(program, "more", size, is_open, 0.0, span_pu),
                less=self.setpoint(program, "less", size, is_open, 0.0, span_pu),
                size=size,
                max_taken=self._max_pu["taken"],
                max_given=self._max_pu["given"],
                capacity=self._max_pu["energy"],
            )
