"""What hangs on a bus, for AC and DC alike. `p_drawn` and `q_drawn` go into the bus's balances."""

from ..modelling.element import Constraint, Element, Expression, Model, Objective, declare_data, declare_ports


@Element
def generator(m: Model) -> None:
    declare_ports(m, "p", "q")
    m.p_drawn = Expression(expr=-m.p)
    m.q_drawn = Expression(expr=-m.q)


@Element
def fixed_power_factor(m: Model) -> None:
    """A dispatchable load keeps its ratio of Q to P."""
    declare_ports(m, "p", "q")
    declare_data(m, "q_per_p")
    m.ratio = Constraint(expr=m.q - m.q_per_p * m.p == 0)


@Element
def capability_limit(m: Model) -> None:
    """One segment of a capability curve."""
    declare_ports(m, "p", "q")
    declare_data(m, "per_p", "per_q", "max_pu")
    m.limit = Constraint(expr=m.per_p * m.p + m.per_q * m.q - m.max_pu <= 0)


@Element
def dc_line(m: Model) -> None:
    declare_ports(m, "p", "q_from", "q_to")
    declare_data(m, "loss", "loss_share")
    m.p_drawn_from = Expression(expr=m.p)
    m.p_drawn_to = Expression(expr=m.loss - (1 - m.loss_share) * m.p)
    m.q_drawn_from = Expression(expr=-m.q_from)
    m.q_drawn_to = Expression(expr=-m.q_to)


@Element
def load_shedding(m: Model) -> None:
    declare_ports(m, "shed")
    declare_data(m, "q_per_p", "price")
    m.p_drawn = Expression(expr=-m.shed)
    m.q_drawn = Expression(expr=-m.q_per_p * m.shed)
    m.cost = Objective(expr=m.price * m.shed)


@Element
def renewable(m: Model) -> None:
    declare_ports(m, "spilled")
    declare_data(m, "available", "spill_price", "price")
    m.p_drawn = Expression(expr=m.spilled - m.available)
    m.cost = Objective(expr=m.spill_price * m.spilled + m.price * (m.available - m.spilled))
