"""A circuit that may or may not be built, in the DC model."""

from pyomo.core import Constraint, Expression

from ..modelling.element import Element, Model, declare_data, declare_ports


@Element
def candidate(m: Model) -> None:
    """Unbuilt, it carries nothing, and `big_m` frees its angles."""
    declare_ports(m, "flow", "angle_from", "angle_to", "built")
    declare_data(m, "susceptance", "rating", "big_m")
    mismatch = m.flow - m.susceptance * (m.angle_from - m.angle_to)
    m.limit_from = Constraint(expr=m.flow - m.rating * m.built <= 0)
    m.limit_to = Constraint(expr=-m.flow - m.rating * m.built <= 0)
    m.law_above = Constraint(expr=mismatch - m.big_m * (1 - m.built) <= 0)
    m.law_below = Constraint(expr=-mismatch - m.big_m * (1 - m.built) <= 0)
    m.p_from = Expression(expr=m.flow)
    m.p_to = Expression(expr=-m.flow)
