"""Rows that tie variables to each other."""

from pyomo.core import Constraint, Expression, inequality

from ..element import Element, Model, declare_data, declare_ports


@Element
def bounded_difference(m: Model) -> None:
    """The angle across a branch, or a generator's move after an outage."""
    declare_ports(m, "value", "reference")
    declare_data(m, "least", "most")
    m.difference = Constraint(expr=inequality(m.least, m.value - m.reference, m.most))


@Element
def total(m: Model) -> None:
    """A variable that equals the sum of the `part`s added to its row."""
    declare_ports(m, "total")
    m.definition = Constraint(expr=-m.total == 0)


@Element
def part(m: Model) -> None:
    declare_ports(m, "amount")
    m.added = Expression(expr=m.amount)
