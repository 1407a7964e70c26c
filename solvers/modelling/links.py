"""Rows that tie variables to each other, and columns that stand for sums of others."""

import numpy as np

from ...cases.arrays import Floats, Indices
from .element import Constraint, Element, Expression, Model, declare_data, declare_ports, inequality
from .program import ABSENT, Program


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


def place_sums(program: Program, count: int, group: Indices, amounts: Indices, factor: Floats) -> Indices:
    """For each of `count` groups, a column that is the weighted sum of its amounts, or ABSENT if it has none.

    `group` and `factor` run along the last axis of `amounts`. A lone amount with a factor of 1 is its own sum.
    """
    sums = np.full((*amounts.shape[:-1], count), ABSENT)
    is_own = (np.bincount(group, minlength=count)[group] == 1) & np.atleast_2d(factor == 1).all(axis=0)
    sums[..., group[is_own]] = amounts[..., is_own]
    summed, position = np.unique(group[~is_own], return_inverse=True)
    sums[..., summed] = program.variables((*amounts.shape[:-1], len(summed)))
    rows = program.place(total, total=sums[..., summed])["definition"]
    program.place(term, amount=amounts[..., ~is_own], factor=factor[..., ~is_own], added=rows[..., position])
    return sums
