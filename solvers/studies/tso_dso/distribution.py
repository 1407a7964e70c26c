"""Radial feeders in MW, and microgrids in kW: per unit, their numbers would drown in the solver's tolerances."""

from ...modelling.element import Constraint, Element, Expression, Model, declare_data, declare_ports


@Element
def feeder_bus(m: Model) -> None:
    """Lossless LinDistFlow. `p` and `q` arrive from the parent, and `v` is the square of the voltage."""
    declare_ports(m, "p", "q", "v", "v_parent")
    declare_data(m, "p_demand", "q_demand", "r", "x")
    m.p_balance = Constraint(expr=m.p_demand - m.p == 0)
    m.q_balance = Constraint(expr=m.q_demand - m.q == 0)
    m.drop = Constraint(expr=m.v - m.v_parent + 2 * (m.r * m.p + m.x * m.q) == 0)


@Element
def microgrid_step(m: Model) -> None:
    """The battery's samples add their terms to all three rows."""
    declare_ports(m, "imported", "exported", "level", "next_level")
    declare_data(m, "net_load")
    m.balance = Constraint(expr=m.net_load + m.exported - m.imported == 0)
    m.energy = Constraint(expr=m.level - m.next_level == 0)
    m.mixed_level = Constraint(expr=-m.level == 0)


@Element
def battery_sample(m: Model) -> None:
    """A measured point, with its weight in the mix. The weights of each mode add up to 1."""
    declare_ports(m, "weight")
    declare_data(m, "grid_power", "level_gain", "sample_level")
    m.drawn = Expression(expr=m.grid_power * m.weight)
    m.stored = Expression(expr=m.level_gain * m.weight)
    m.level = Expression(expr=m.sample_level * m.weight)
    m.share = Expression(expr=m.weight)
