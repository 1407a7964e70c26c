"""The second-order cone relaxation of the AC network (Jabr, 2006), with the cuts of Coffrin, Hijazi and Van Hentenryck.

Its variables are each bus's squared voltage, and the real and imaginary part of V conj(V') for each pair of neighbours.
"""

from typing import Any

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ..modelling.element import Constraint, Element, Model, cos, declare_data, declare_ports, sin
from ..modelling.program import ABSENT, Program
from .ac import BRANCH_DATA, declare_flows

PAIR_PORTS = ("v_from", "v_to", "real", "imaginary")
FLOWS = ("p_from", "q_from", "p_to", "q_to")


@Element
def bus(m: Model) -> None:
    declare_ports(m, "voltage")
    declare_data(m, "p_demand", "q_demand", "g_shunt", "b_shunt")
    m.p_balance = Constraint(expr=m.p_demand + m.g_shunt * m.voltage == 0)
    m.q_balance = Constraint(expr=m.q_demand - m.b_shunt * m.voltage == 0)


@Element
def pair(m: Model) -> None:
    declare_ports(m, *PAIR_PORTS)
    m.cone = Constraint(expr=(m.real**2 + m.imaginary**2) / m.v_from - m.v_to <= 0)


@Element
def cut(m: Model) -> None:
    declare_ports(m, *PAIR_PORTS)
    declare_data(m, *(f"per_{name}" for name in PAIR_PORTS), "least")
    m.cut = Constraint(expr=sum(getattr(m, f"per_{name}") * getattr(m, name) for name in PAIR_PORTS) - m.least >= 0)


@Element
def branch(m: Model) -> None:
    """`direction` is -1 for a branch that is drawn against its pair."""
    declare_ports(m, *PAIR_PORTS)
    declare_data(m, *BRANCH_DATA, "direction")
    real, imaginary = m.real / m.tap, m.direction * m.imaginary / m.tap
    turned = real * cos(m.shift) + imaginary * sin(m.shift), imaginary * cos(m.shift) - real * sin(m.shift)
    declare_flows(m, m.v_from / m.tap**2, m.v_to, *turned)


@Element
def rated_branch(m: Model) -> None:
    """A limit on the current grows with the voltage. What is added to it counts at the highest voltage, to stay
    convex. The limits hold on copies of the flows, as on a large grid Ipopt does not get far from flows that start far
    beyond them."""
    branch.declare(m)
    declare_ports(m, "added", *(f"own_{name}" for name in FLOWS))
    declare_data(m, "rating", "added_share", "of_current", "highest")
    for name in FLOWS:
        m.add_component(f"is_{name}", Constraint(expr=getattr(m, name) - getattr(m, f"own_{name}") == 0))
    for end in ("from", "to"):
        p, q, square = (getattr(m, f"{name}_{end}") for name in ("own_p", "own_q", "v"))
        capacity = m.rating * (1 + m.of_current * (square**0.5 - 1)) + m.highest * m.added_share * m.added
        m.add_component(f"limit_{end}", Constraint(expr=p**2 + q**2 - capacity**2 <= 0))


def place_branches(
    program: Program,
    network: Network,
    square: Indices,
    band_pu: tuple[Floats, Floats],
    ports: dict[str, Any],
    rated: dict[str, Any],
    is_free: Flags,
) -> tuple[Indices, Indices]:
    """`is_free` says by state which branches hold no angle: those that are out, and those with a phase shifter. Each of
    them is a pair by itself."""
    branches, start, end = network.branches, network.from_index, network.to_index
    alone = np.where(is_free.all(axis=0), np.arange(len(branches)), -1)
    pairs, own = np.unique([np.minimum(start, end), np.maximum(start, end), alone], axis=1, return_inverse=True)
    (first, second, _), own, direction = pairs, own.ravel(), np.where(start <= end, 1.0, -1.0)
    limits_rad = np.sort(direction * np.radians([branches.angle_min_deg, branches.angle_max_deg]), axis=0)
    low, high = np.full((2, len(square), len(first)), [[[-np.inf]], [[np.inf]]])
    np.maximum.at(low.T, own, np.where(is_free, -np.inf, limits_rad[0]).T)
    np.minimum.at(high.T, own, np.where(is_free, np.inf, limits_rad[1]).T)
    most = band_pu[1][:, first] * band_pu[1][:, second]
    product = {"real": program.variables(low.shape, -most, most, 1.0, 1.0)}
    product["imaginary"] = program.variables(low.shape, -most, most)
    of_pair = product | {"v_from": square[:, first], "v_to": square[:, second]}
    program.place(pair, where=True, only=None, **of_pair)
    _place_angle_cuts(program, of_pair, low, high, [[side[:, at] for side in band_pu] for at in (first, second)])
    named = {name: each for name, each in ports.items() if not name.startswith("angle")}
    named |= {name: columns[:, own] for name, columns in product.items()} | {"direction": direction}
    highest = np.where(branches.limits_current, np.maximum(band_pu[1][:, start], band_pu[1][:, end]), 1.0)
    is_rated, of_current = np.isfinite(rated["rating"]), branches.limits_current
    program.place(branch, where=~is_rated, **named)
    max_flow = np.where(is_rated, np.inf, 0.0)
    named |= {f"own_{name}": program.variables(is_rated.shape, -max_flow, max_flow) for name in FLOWS}
    rows = program.place(rated_branch, where=is_rated, of_current=of_current, highest=highest, **named, **rated)
    return np.array([rows["limit_from"], rows["limit_to"]]), np.full(is_rated.shape, ABSENT)


def _place_angle_cuts(
    program: Program, of_pair: dict[str, Any], low: Floats, high: Floats, bands_pu: list[list[Floats]]
) -> None:
    """Valid where the angle across a pair stays within 90 degrees either way."""
    applies = (low > -np.pi / 2) & (high < np.pi / 2)
    low, high = np.where(applies, low, 0.0), np.where(applies, high, 0.0)
    (from_min, from_max), (to_min, to_max) = bands_pu
    middle, spread, from_sum, to_sum = (high + low) / 2, np.cos((high - low) / 2), from_min + from_max, to_min + to_max
    along = from_sum * to_sum * np.cos(middle), from_sum * to_sum * np.sin(middle)
    span = from_min * to_min - from_max * to_max
    rows: list[tuple[Any, ...]] = [
        (0.0, 0.0, np.tan(high), -1.0, 0.0),
        (0.0, 0.0, -np.tan(low), 1.0, 0.0),
        (0.0, 0.0, 1.0, 0.0, from_min * to_min * np.minimum(np.cos(low), np.cos(high))),
        *(
            (-at_to * spread * to_sum, -at_from * spread * from_sum, *along, side * at_from * at_to * spread * span)
            for at_from, at_to, side in ((from_max, to_max, 1), (from_min, to_min, -1))
        ),
    ]
    for *factors, least in rows:
        per = {f"per_{name}": factor for name, factor in zip(PAIR_PORTS, factors, strict=True)}
        program.place(cut, where=applies, least=least, **per, **of_pair)
