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
    """A value between -`below` and +`above`, both times `factor`."""
    declare_ports(m, "value", "below", "above")
    declare_data(m, "factor")
    m.upper = Constraint(expr=m.value - m.factor * m.above <= 0)
    m.lower = Constraint(expr=-m.value - m.factor * m.below <= 0)


@Element
def total(m: Model) -> None:
    """A variable that equals the sum of the `part`s added to its row."""
    declare_ports(m, "total")
    m.definition = Constraint(expr=-m.total == 0)


@Element
def bounded_sum(m: Model) -> None:
    """A row that holds only the `part`s added to it."""
    declare_data(m, "lower", "upper", "constant")
    m.sum = Constraint(expr=inequality(m.lower, m.constant, m.upper))


@Element
def part(m: Model) -> None:
    declare_ports(m, "amount")
    declare_data(m, "factor")
    m.added = Expression(expr=m.factor * m.amount)
