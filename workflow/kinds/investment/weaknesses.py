"""From the examined states of the grid without options to its weak points, and to the options that they favour."""

from collections import Counter
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.investment.study import InvestmentStudy
from ....solvers.operation.views import INTACT, StateView
from ....solvers.outcome import resolution
from ...formatting import amount
from ...report.weak_points import (
    MAX_PROPOSED,
    WeakPoints,
    corridor_share,
    proposed_reinforcements,
    rating_of,
    round_size,
)
from .causes import INTACT_LABEL, groupings
from .examination import costliest, own_cost

NOTICEABLE_MW = 1e-3
Summary = dict[str, Any]


def summary_of(view: StateView) -> Summary:
    """Each limit has its name, its branch or bus, its shadow price, its rent and the unit of that price."""
    network, prices, rent = view.network, view.prices, view.rent
    limits = [
        (rating_of(network, at), at, prices.rating[at].item(), rent[at].item(), "MVA")
        for at in np.flatnonzero(view.is_binding).tolist()
    ]
    for bus in np.flatnonzero(view.voltage_binds).tolist():
        name = f"the {'lower' if prices.voltage[bus] > 0 else 'upper'} voltage limit at bus {network.buses.name[bus]}"
        limits.append((name, bus, abs(prices.voltage[bus].item()) / 100, 0.0, "0.01 p.u."))
    return {
        "name": view.name,
        "outage": INTACT_LABEL if view.outage == INTACT else view.outage,
        "weight": view.weight,
        "corridors": [
            (at, prices.rating[at].item(), view.branch_share[at].item())
            for at in np.flatnonzero(view.is_binding).tolist()
        ],
        "limits": sorted(limits, key=lambda limit: (-limit[3], -limit[2])),
        "shed": [(bus, view.shed_mw[bus].item()) for bus in np.flatnonzero(view.shed_mw > NOTICEABLE_MW).tolist()],
        "premium": np.round(np.maximum(prices.load - max(float(prices.load.min()), 0.0), 0.0), 6).tolist(),
        "loading": np.round(np.nan_to_num(view.loading_percent, nan=-1.0), 1).tolist(),
    }


def weak_points_of(
    study: InvestmentStudy, units: str, shares: Floats, seen: list[Summary], studied: dict[int, int]
) -> WeakPoints:
    (labels, of_cause), names, weak = groupings(study)["outage"], study.grid.buses.name, WeakPoints("MW")
    cost = np.bincount(of_cause[:-1], own_cost(study, shares))
    if study.settings.objective == "cost":
        intact = (state for state in seen if state["outage"] == INTACT_LABEL)
        cost[0] = study.lost_load_price * sum(each["weight"] * mw for each in intact for _, mw in each["shed"])
    cost[np.abs(cost) < resolution(shares.sum())] = 0.0
    for at in np.unique(of_cause[list(studied)]).tolist():
        own = [state for state in seen if state["outage"] == labels[at]]
        limits = sorted((limit for state in own for limit in state["limits"]), key=lambda limit: (-limit[3], -limit[2]))
        shed_mw = sum((mw for state in own for _, mw in state["shed"]), 0.0) if own else np.nan
        rent, dearest = sum((limit[3] for limit in limits), 0.0) if own else np.nan, limits[0][0] if limits else ""
        weak.outages += [(labels[at], cost[at].item(), shed_mw, rent, dearest)] * bool(
            at or cost[at] or limits or shed_mw > 0
        )
    weak.outages.sort(key=lambda row: (-row[1], -np.nan_to_num(row[3])))
    weak.coverage = "Each figure is a sum over the scenarios. A dash marks an outage that was too cheap to be examined."
    if study.prices_generation(after_outage=True):
        weak.coverage += (
            " The intact grid's cost is that of its shedding. An outage's is what it costs beyond the intact grid, "
            "which "
            "is negative if its limits allow a cheaper dispatch."
        )
    by_bus: dict[int, list[tuple[float, str]]] = {}
    for state in seen:
        weak.limits += [(limit[0], state["name"], limit[2], limit[4]) for limit in state["limits"]]
        for bus, mw in state["shed"]:
            by_bus.setdefault(bus, []).append((mw, state["name"]))
    weak.limits.sort(key=lambda row: (row[3] != "MVA", -row[2]))
    weak.shedding = sorted(
        ((str(names[bus]), *max(own)) for bus, own in by_bus.items()),
        key=lambda row: -row[1],
    )
    weak.proposals = _proposals(study, units, seen, {bus: max(own)[0] for bus, own in by_bus.items()})
    return weak


def _proposals(
    study: InvestmentStudy, units: str, seen: list[Summary], shed_mw: dict[int, float]
) -> list[tuple[dict[str, Any], str]]:
    network, rating, voltage = study.grid, Counter[int](), Counter[int]()
    is_built = np.arange(len(network.branches)) < len(study.network.branches)
    for state in seen:
        for at, price, in_service in state["corridors"]:
            kept = 1.0 if study.settings.network.merge_parallel_circuits else in_service
            rating.update({at: price * kept * corridor_share(network, at, is_built)})
        voltage.update({at: price for name, at, price, *_ in state["limits"] if "lower voltage" in name})
    proposals = proposed_reinforcements(network, dict(rating), units)
    premium = np.sum([np.zeros(len(network.buses)), *(state["premium"] for state in seen)], axis=0)
    premium *= (network.buses.load_mw > 0) * bool(rating or voltage or shed_mw)
    for bus in costliest(premium, MAX_PROPOSED).tolist() or sorted(shed_mw, key=lambda at: -shed_mw[at])[:MAX_PROPOSED]:
        name, size_mw = (
            str(network.buses.name[bus]),
            round_size(min(shed_mw.get(bus, np.inf), network.buses.load_mw[bus] / 4)),
        )
        keys = {"name": f"flexibility {name}", "type": "flexibility", "bus": name, "max_mw": size_mw}
        proposals.append(
            (keys, f"One MW less load would save {amount(premium[bus], units)}." if premium[bus] else "It sheds load.")
        )
    for bus, _ in voltage.most_common(MAX_PROPOSED // 2):
        name, size_mvar = (
            str(network.buses.name[bus]),
            round_size(max(network.buses.load_mvar[bus], network.base_mva / 5)),
        )
        keys = {"name": f"compensator {name}", "type": "compensator", "bus": name, "q_max_mvar": size_mvar}
        proposals.append((keys, "Its lower voltage limit binds."))
    return proposals
