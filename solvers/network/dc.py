"""The DC network: no losses, no reactive power, and every voltage at 1 p.u."""

from ..modelling.element import Constraint, Element, Expression, Model, declare_data, declare_ports


@Element
def bus(m: Model) -> None:
    declare_data(m, "p_demand", "g_shunt")
    m.p_balance = Constraint(expr=(0, m.p_demand + m.g_shunt, 0))


@Element
def branch(m: Model) -> None:
    """`susceptance` is 1 / (x tap), `shift` is the case's fixed one, and `steer` a phase shifter's setting."""
    declare_ports(m, "angle_from", "angle_to", "steer")
    declare_data(m, "susceptance", "shift")
    m.p_from = Expression(expr=m.susceptance * (m.angle_from - m.angle_to - m.shift + m.steer))
    m.p_to = Expression(expr=-m.p_from)


@Element
def rated_branch(m: Model) -> None:
    branch.declare(m)
    declare_ports(m, "added")
    declare_data(m, "rating", "added_share")
    capacity = m.rating + m.added_share * m.added
    m.limit_from = Constraint(expr=m.p_from - capacity <= 0)
    m.limit_to = Constraint(expr=m.p_to - capacity <= 0)
