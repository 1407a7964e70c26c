"""What a plan injects into its DC states: the units' output, and shed load. Powers are per unit."""

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Floats, Indices
from ..modelling import costs, links
from ..modelling.program import ABSENT, Program


def place_injection(
    program: Program, balance: Indices, min_pu: ArrayLike, max_pu: Floats, price_per_pu: ArrayLike
) -> Indices:
    """Columns in the shape of `max_pu` that feed these balances. Further leading axes of `balance` are states that
    share them, as after an outage."""
    amount = program.variables(max_pu.shape, min_pu, max_pu)
    program.place(links.term, amount=amount, factor=-1.0, added=balance)
    program.place(costs.linear, where=np.not_equal(price_per_pu, 0), amount=amount, price=price_per_pu)
    return amount


def place_shedding(program: Program, balance: Indices, load_pu: Floats, price_per_pu: ArrayLike) -> Indices:
    """By state and bus, with ABSENT where there is no load. A negative load can be spilled for nothing."""
    shed, has_load = np.full(load_pu.shape, ABSENT), (load_pu != 0).any(axis=0)
    load_pu = load_pu[:, has_load]
    price = np.where(load_pu > 0, price_per_pu, 0.0)
    shed[:, has_load] = place_injection(
        program, balance[..., has_load], np.minimum(load_pu, 0), np.maximum(load_pu, 0), price
    )
    return shed
