"""DC operation for plans: the grid's states, and what is injected into them. Powers are per unit."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Floats, Indices
from ...cases.network.elements import Generators, Network
from ..conditions import Conditions
from ..modelling import costs, links
from ..modelling.program import ABSENT, Program
from .grid import Grid, place_grid


def place_states(
    program: Program,
    network: Network,
    load_mw: Floats,
    rating_mw: ArrayLike,
    branch_share: ArrayLike = 1.0,
    added: ArrayLike = ABSENT,
    steer: ArrayLike = ABSENT,
    references: Indices | None = None,
) -> Grid:
    """A DC state for each row of `load_mw`, with no supply yet."""
    passive = replace(network, generators=Generators.of())
    conditions = Conditions.intact(passive, len(load_mw))
    conditions.load_mw[:], conditions.rating_mva[:], conditions.branch_share[:] = load_mw, rating_mw, branch_share
    return place_grid(program, passive, "dc", conditions, added, steer=steer, references=references)


def place_injection(
    program: Program, balance: Indices, min_pu: ArrayLike, max_pu: Floats, price_per_pu: ArrayLike
) -> Indices:
    """Columns in the shape of `max_pu` that feed these balances. Further leading axes of `balance` are states that
    share them, as after an outage."""
    amount = program.variables(max_pu.shape, min_pu, max_pu)
    program.place(links.part, amount=amount, factor=-1.0, added=balance)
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


def place_sums(program: Program, count: int, group: Indices, amounts: Indices, factor: ArrayLike) -> Indices:
    """For each of `count` groups, a column that is the weighted sum of its amounts; ABSENT if it has none.

    `group` is along the last axis of `amounts`.
    """
    present, position = np.unique(group, return_inverse=True)
    sums = np.full((*amounts.shape[:-1], count), ABSENT)
    sums[..., present] = program.variables((*amounts.shape[:-1], len(present)))
    rows = program.place(links.total, total=sums[..., present])["definition"]
    program.place(links.part, amount=amounts, factor=factor, added=rows[..., position])
    return sums


def place_steering(program: Program, state_count: int, size: Indices, range_rad: ArrayLike = 1.0) -> Indices:
    """By state and branch, a phase shifter's setting within `size` times the range; ABSENT where `size` is."""
    size = np.broadcast_to(size, (state_count, size.shape[-1]))
    steer, has_shifter = np.full(size.shape, ABSENT), size != ABSENT
    steer[has_shifter] = program.variables((int(has_shifter.sum()),))
    program.place(links.within, where=has_shifter, value=steer, below=size, above=size, factor=range_rad)
    return steer
