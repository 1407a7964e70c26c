"""The states of a preventive dispatch that follow from its intact one."""

from collections.abc import Sequence

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.network.outages import Outage
from ..views import StateView


def outage_views(
    intact: StateView, outages: Sequence[Outage], capacity_mva: Floats, limits: Indices, price: Floats, named: str
) -> list[StateView]:
    """Those in which a limit binds, and the `named` one. `limits` has the branch and the outage of each `price`, and
    `capacity_mva` is by outage and branch."""
    wanted = {*limits[(price > 0) & (limits[:, 1] >= 0), 1].tolist()}
    wanted |= {at for at, outage in enumerate(outages) if named and named in outage.name}
    return [
        intact.after(outages[at], capacity_mva[at], rating_price(intact, limits, price, at)) for at in sorted(wanted)
    ]


def rating_price(view: StateView, limits: Indices, price: Floats, outage: int) -> Floats:
    is_own = limits[:, 1] == outage
    return np.bincount(limits[is_own, 0], price[is_own], len(view.branch_share)).astype(float)
