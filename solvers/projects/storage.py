"""Devices that move energy in time. `size` is 1 where the device is in service, and 0 where it is not."""

from pyomo.core import Constraint, Expression, Objective

from ..modelling.element import Element, Model, declare_data, declare_ports


@Element
def store(m: Model) -> None:
    """One step of a store. After an outage it could draw `more` or `less` than planned, for a whole step."""
    declare_ports(m, "charge", "discharge", "energy", "energy_before", "more", "less", "size")
    declare_data(m, "power", "capacity", "charge_efficiency", "discharge_efficiency", "hours")
    draw = m.charge - m.discharge
    gain = m.charge_efficiency * m.charge - m.discharge / m.discharge_efficiency
    m.level = Constraint(expr=m.energy - m.energy_before - m.hours * gain == 0)
    m.max_power = Constraint(expr=draw + m.more - m.power * m.size <= 0)
    m.min_power = Constraint(expr=m.less - draw - m.power * m.size <= 0)
    m.room = Constraint(
        expr=m.energy_before + m.hours * m.charge_efficiency * (draw + m.more) - m.capacity * m.size <= 0
    )
    m.stock = Constraint(expr=m.hours * (m.less - draw) / m.discharge_efficiency - m.energy_before <= 0)


@Element
def shiftable_demand(m: Model) -> None:
    """One step. `moved` goes into its window's row, which adds up to 0."""
    declare_ports(m, "raised", "lowered", "shed", "size")
    declare_data(m, "most", "demand", "price")
    m.raised_limit = Constraint(expr=m.raised - m.most * m.size <= 0)
    m.lowered_limit = Constraint(expr=m.lowered - m.most * m.size <= 0)
    m.load_left = Constraint(expr=m.shed + m.lowered - m.demand <= 0)
    m.moved = Expression(expr=m.raised - m.lowered)
    m.cost = Objective(expr=m.price * m.lowered)
