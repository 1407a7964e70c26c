"""Which projects a plan owns in each period."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.options import Project
from ...cases.projects.relations import Relations
from ..modelling import costs, links
from ..modelling.program import ABSENT, Program


def place_ownership(
    program: Program, parent: Indices, order_price: Floats, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0
) -> Indices:
    """Binaries by node and asset that say "ordered here or before", which branch better than "ordered here".

    `order_price` is the whole present cost of an order at that node, weighted by the node's probability.
    """
    owned = program.binaries(order_price.shape, lower, upper)
    later = np.flatnonzero(parent >= 0)
    price = order_price.copy()
    np.subtract.at(price, parent[later], order_price[later])
    program.place(costs.linear, amount=owned, price=price)
    kept = owned[:, np.broadcast_to(upper, owned.shape).any(axis=0)]
    program.place(links.bounded_difference, value=kept[later], reference=kept[parent[later]], lower=0.0, upper=np.inf)
    return owned


def place_exclusion(program: Program, owned: Indices, site: Indices) -> None:
    """At most one of the assets of each site is owned."""
    _, position, counts = np.unique(site, return_inverse=True, return_counts=True)
    rows = program.place(
        links.bounded_sum, where=counts > 1, lower=-np.inf, upper=1.0, constant=np.zeros((len(owned), 1))
    )
    program.place(links.term, amount=owned, factor=1.0, added=rows["sum"][:, position])


def place_relations(program: Program, owned: Indices, relations: Relations, due_at: Indices | None = None) -> None:
    """No node owns two alternatives, or a project without its prerequisites. By node and prerequisite, `due_at` is
    the node that must own it, or -1 if none can. By default that is the node itself."""
    if not relations.bind:
        return
    rivals, (dependent, prerequisite) = owned[:, relations.exclusive], relations.required.T
    rows = program.place(links.bounded_sum, lower=-np.inf, upper=1.0, constant=np.zeros(rivals.shape[:2]))
    program.place(links.term, amount=rivals, factor=1.0, added=rows["sum"][..., None])
    needed = owned[:, prerequisite] if due_at is None else np.where(due_at >= 0, owned[due_at, prerequisite], ABSENT)
    program.place(links.bounded_difference, value=needed, reference=owned[:, dependent], lower=0.0, upper=np.inf)


def place_order(
    program: Program, owned: Indices, options: Sequence[Project[Any]], is_allowed: ArrayLike = True
) -> None:
    """Of the equal circuits that one entry offers, each needs the allowed one before it. That breaks their symmetry."""
    earlier, later = in_series(options, is_allowed)
    program.place(
        links.bounded_difference, value=owned[..., earlier], reference=owned[..., later], lower=0.0, upper=np.inf
    )


def in_series(options: Sequence[Project[Any]], is_allowed: ArrayLike = True) -> tuple[Indices, Indices]:
    """The earlier and the later one of each two allowed options that follow each other from one entry at one site."""
    allowed = np.flatnonzero(np.broadcast_to(is_allowed, len(options))).tolist()
    pairs = [
        (one, other)
        for one, other in pairwise(allowed)
        if options[one].terms is options[other].terms and options[one].terms.ACTS_ON == "topology"
    ]
    earlier, later = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return earlier, later


def orders(parent: Indices, is_owned: Flags) -> Flags:
    """By node and asset, what is ordered just there."""
    return is_owned & ~(is_owned[parent] & (parent >= 0)[:, None])
