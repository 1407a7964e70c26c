"""Terms of the cost."""

from functools import cache

from .element import Constraint, Element, Model, Objective, declare_data, declare_ports


@Element
def linear(m: Model) -> None:
    declare_ports(m, "amount")
    declare_data(m, "price")
    m.cost = Objective(expr=m.price * m.amount)


@cache
def polynomial(degree: int) -> Element:
    """c0 + c1 amount + c2 amount^2 + ..., with data of those names."""

    def declare(m: Model) -> None:
        declare_ports(m, "amount")
        declare_data(m, *(f"c{power}" for power in range(degree + 1)))
        m.cost = Objective(expr=sum(m.component(f"c{power}") * m.amount**power for power in range(degree + 1)))

    declare.__name__ = f"polynomial_{degree}"
    return Element(declare)


@Element
def segment(m: Model) -> None:
    """A piecewise-linear cost lies on or above each of its segments."""
    declare_ports(m, "amount", "height")
    declare_data(m, "slope", "intercept")
    m.above = Constraint(expr=m.slope * m.amount + m.intercept - m.height <= 0)
