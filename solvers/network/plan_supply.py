"""A plan's units and DC lines in a program, over some steps. Powers are per unit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Flags, Floats, Indices
from ...cases.horizon.offers import Offers
from ...cases.network.elements import Network
from ..modelling import costs, links
from ..modelling.links import place_sums
from ..modelling.program import ABSENT, Program
from . import devices


@dataclass(frozen=True)
class Supplied:
    """Columns by step."""

    output: Indices
    """By unit."""
    gave_way: Indices
    """By unit, how far it may stay below its least output. ABSENT if it has none."""
    flow: Indices
    """By DC line."""


def place_supply(
    program: Program,
    network: Network,
    unit_buses: Indices,
    balance: Indices,
    units: Offers,
    lines: Offers,
    hours: Floats,
) -> Supplied:
    """`hours` says how much each step counts in the cost. Further leading axes of `balance` are states that share the
    dispatch. The caller decides how far least outputs may give way."""
    base_mva, must_run = network.base_mva, units.must_run_mw / network.base_mva
    output = place_offers(program, units, np.minimum(units.min_mw, 0.0), units.max_mw, hours, base_mva)
    program.place(links.term, amount=output, factor=-1.0, added=balance[..., unit_buses])
    program.place(costs.polynomial(1), amount=ABSENT, c0=hours @ units.standing_cost_per_h, c1=0.0)
    gave_way = place_floors(program, output, must_run, must_run > 0)
    flow = place_offers(program, lines, lines.min_mw, lines.max_mw, hours, base_mva)
    place_dc_lines(program, network, balance, flow, network.dc_lines.loss_mw)
    for table, columns in ((network.generators, output[:, : len(network.generators)]), (network.dc_lines, flow)):
        program.place(
            links.bounded_difference,
            where=np.isfinite(table.ramp_up_mw) | np.isfinite(table.ramp_down_mw),
            value=columns[1:],
            reference=columns[:-1],
            lower=-table.ramp_down_mw / base_mva,
            upper=table.ramp_up_mw / base_mva,
        )
    return Supplied(output, gave_way, flow)


def place_offers(
    program: Program,
    offers: Offers,
    min_mw: Floats,
    max_mw: Floats,
    hours: Floats,
    base_mva: float,
    origin_mw: ArrayLike = 0.0,
) -> Indices:
    """By step and element, a column for its power less `origin_mw`. It is the sum of one for each piece of its cost."""
    lower, upper = ((offers.by_piece(mw) - offers.by_piece(origin_mw)) / base_mva for mw in (min_mw, max_mw))
    amount, owner = program.variables(lower.shape, lower, upper), offers.pieces.owner
    price = hours[:, None] * base_mva * offers.piece_price
    program.place(costs.linear, where=price != 0, amount=amount, price=price)
    return place_sums(program, len(offers.curves), owner, amount, np.ones(len(owner)))


def place_floors(program: Program, amount: Indices, floor: Floats, is_held: Flags) -> Indices:
    """Columns by which these amounts may stay below their floors, and ABSENT where none is held."""
    gave_way = np.full(amount.shape, ABSENT)
    gave_way[is_held] = program.variables((int(is_held.sum()),), 0.0)
    rows = program.place(links.bounded_sum, where=is_held, lower=floor, upper=np.inf, constant=0.0)["sum"]
    program.place(links.term, where=is_held, amount=[amount, gave_way], factor=1.0, added=rows)
    return gave_way


def place_cap(program: Program, amounts: Indices, upper: Floats) -> None:
    """On the sum of each row of these."""
    is_there = amounts != ABSENT
    rows = program.place(links.bounded_sum, where=is_there.any(axis=1), lower=-np.inf, upper=upper, constant=0.0)["sum"]
    program.place(links.term, where=is_there, amount=amounts, factor=1.0, added=rows[:, None])


def place_dc_lines(program: Program, network: Network, balance: Indices, flow: Indices, loss_mw: ArrayLike) -> None:
    lines = network.dc_lines
    program.place(
        devices.dc_line,
        p=flow,
        q_from=ABSENT,
        q_to=ABSENT,
        loss=np.divide(loss_mw, network.base_mva),
        loss_share=lines.loss_share,
        p_drawn_from=balance[..., network.locate(lines.from_bus)],
        p_drawn_to=balance[..., network.locate(lines.to_bus)],
        q_drawn_from=ABSENT,
        q_drawn_to=ABSENT,
    )


def place_total(program: Program, amounts: Indices, weight: ArrayLike) -> Indices:
    """One column for the weighted sum of these."""
    total = program.variables(())
    row = program.place(links.total, total=total)["definition"]
    program.place(links.term, where=amounts != ABSENT, amount=amounts, factor=weight, added=row)
    return total
