"""The AC network in polar voltages. A bus's balance adds up all that is drawn from it, and is zero."""

from functools import cache
from typing import Any

from ..modelling.element import Constraint, Element, Expression, Model, cos, declare_data, declare_ports, sin

BRANCH_DATA = ("g", "b", "g_from", "b_from", "g_to", "b_to", "tap", "shift")


@Element
def bus(m: Model) -> None:
    declare_ports(m, "voltage")
    declare_data(m, "p_demand", "q_demand", "g_shunt", "b_shunt")
    m.p_balance = Constraint(expr=m.p_demand + m.g_shunt * m.voltage**2 == 0)
    m.q_balance = Constraint(expr=m.q_demand - m.b_shunt * m.voltage**2 == 0)


@Element
def branch(m: Model) -> None:
    """The pi model, with an ideal transformer at the from end. Each end has a shunt of its own."""
    declare_ports(m, "v_from", "v_to", "angle_from", "angle_to")
    declare_data(m, *BRANCH_DATA)
    v_inner = m.v_from / m.tap
    angle = m.angle_from - m.angle_to - m.shift + getattr(m, "steer", 0)
    declare_flows(m, v_inner**2, m.v_to**2, v_inner * m.v_to * cos(angle), v_inner * m.v_to * sin(angle))


def declare_flows(m: Model, inner_square: Any, to_square: Any, in_phase: Any, quadrature: Any) -> None:
    """From the squares of the voltages at the series impedance, and the two parts of their product."""
    m.p_from = Expression(expr=(m.g + m.g_from) * inner_square - m.g * in_phase - m.b * quadrature)
    m.q_from = Expression(expr=-(m.b + m.b_from) * inner_square + m.b * in_phase - m.g * quadrature)
    m.p_to = Expression(expr=(m.g + m.g_to) * to_square - m.g * in_phase + m.b * quadrature)
    m.q_to = Expression(expr=-(m.b + m.b_to) * to_square + m.b * in_phase + m.g * quadrature)


def _declare_limits(m: Model, *, of_current: bool) -> None:
    branch.declare(m)
    declare_ports(m, "added")
    declare_data(m, "rating", "added_share")
    capacity = m.rating + m.added_share * m.added
    at_from, at_to = (capacity * m.v_from, capacity * m.v_to) if of_current else (capacity, capacity)
    m.limit_from = Constraint(expr=m.p_from**2 + m.q_from**2 - at_from**2 <= 0)
    m.limit_to = Constraint(expr=m.p_to**2 + m.q_to**2 - at_to**2 <= 0)


@Element
def rated_branch(m: Model) -> None:
    _declare_limits(m, of_current=False)


@Element
def current_rated_branch(m: Model) -> None:
    _declare_limits(m, of_current=True)


@cache
def steered(plain: Element) -> Element:
    """The same branch with a phase shifter's setting. Branches without one are spared its derivatives."""

    def declare(m: Model) -> None:
        declare_ports(m, "steer")
        plain.declare(m)

    declare.__name__ = f"steered_{plain.name}"
    return Element(declare)
