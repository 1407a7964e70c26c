"""Rows that tie variables to each other."""

from pyomo.core import Constraint, Expression, inequality

from .element import Element, Model, declare_data, declare_ports


@Element
def bounded_difference(m: Model) -> None:
    """The angle across a branch, or a generator's move after an outage."""
    declare_ports(m, "value", "reference")
    declare_data(m, "lower", "upper")
    m.difference = Constraint(expr=inequality(m.lower, m.value - m.reference, m.upper))


@Element
def within(m: Model) -> None:
    """A value between -`below` and +`above`."""
    declare_ports(m, "value", "below", "above")
    m.upper = Constraint(expr=m.value - m.above <= 0)
    m.lower = Constraint(expr=-m.value - m.below <= 0)


@Element
def scaled(m: Model) -> None:
    """A value between `lower` and `upper`, both times `size`."""
    declare_ports(m, "value", "size")
    declare_data(m, "lower", "upper")
    m.below = Constraint(expr=m.value - m.upper * m.size <= 0)
    m.above = Constraint(expr=m.lower * m.size - m.value <= 0)


@Element
def total(m: Model) -> None:
    """A variable that equals the sum of the `term`s added to its row."""
    declare_ports(m, "total")
    m.definition = Constraint(expr=-m.total == 0)


@Element
def bounded_sum(m: Model) -> None:
    """A row that holds only the `term`s added to it."""
    declare_data(m, "lower", "upper", "constant")
    m.sum = Constraint(expr=inequality(m.lower, m.constant, m.upper))


@Element
def term(m: Model) -> None:
    declare_ports(m, "amount")
    declare_data(m, "factor")
    m.added = Expression(expr=m.factor * m.amount)
