"""From a PyPSA network as it was saved to the electric grid that stands at one time. Each edit returns its notes."""

import re
from typing import Any

import numpy as np

from ..errors import some_of
from .pypsa_carriers import electric_buses
from .pypsa_values import Values

SIZES = {
    "generators": "p_nom",
    "links": "p_nom",
    "storage_units": "p_nom",
    "stores": "e_nom",
    "lines": "s_nom",
    "transformers": "s_nom",
}
UNBUILT_MVA = 1e-3
LOST_LOAD = (
    r"load ?shed(ding)?|(demand )?shedding|(value of )?lost ?load|loss of load|voll|(load|demand) curtailment"
    r"|(unserved|unmet|non ?served)( (energy|load|demand))?|energy not (served|supplied)|e?ens"
)
"""How a carrier or a name says that a generator stands for lost load. PyPSA's own carrier for it is "load"."""


def keep_to_period(n: Any, period: int) -> list[str]:
    absent = []
    for table in SIZES:
        static = n.components[table].static
        stands = (static.build_year <= period) & (period < static.build_year + static.lifetime)
        absent += static.index[static.active & ~stands].tolist()
        static["active"] &= stands
    note = f"The grid is that of the investment period {period}. Not yet built then, or retired: {some_of(absent)}."
    return [note] if absent else []


def apply_standard_types(n: Any) -> None:
    """PyPSA ignores `num_parallel` without a type. A transformer's type is spelt out, since it would reset its size."""
    from pypsa.network.power_flow import apply_transformer_types

    apply_transformer_types(n)
    for static in (n.lines, n.transformers):
        static.loc[static.type == "", "num_parallel"] = 1.0
    n.transformers["type"] = ""


def take_found_sizes(n: Any, *, is_ac: bool) -> list[str]:
    """An extendable branch without a size is not built. In AC, no branch without a rating can be held."""
    resized, unbuilt, unsolved = [], [], []
    # An optimisation writes every element's size, extendable or not. A power flow writes a dispatch, but no size.
    is_solved = any(n.components[table].static[f"{size}_opt"].any() for table, size in SIZES.items())
    for table, size in SIZES.items():
        static = n.components[table].static
        # What was added after the optimisation has a found size of 0, which may lie below its least.
        was_optimised = is_solved & (static[f"{size}_opt"] > static[f"{size}_min"] - UNBUILT_MVA)
        is_open = static[f"{size}_extendable"].copy()
        found = static[f"{size}_opt"].where(was_optimised, static[f"{size}_set"])
        is_settled = is_open & found.notna()
        resized += static.index[is_settled & (found != static[size]) & static.active].tolist()
        if table == "transformers":
            _keep_impedances(static, found.where(is_settled))
        static.loc[is_settled, size], static[f"{size}_extendable"] = found[is_settled], is_open & ~is_settled
        if size == "s_nom":
            is_unbuilt = (static.s_nom < UNBUILT_MVA) & (is_open | is_ac) & static.active
            unbuilt += static.index[is_unbuilt].tolist()
            static["active"] &= ~is_unbuilt
            unsolved += static.index[static.s_nom_extendable & static.active].tolist()
    sentences = {
        "These extendable elements have the size that PyPSA found, or that is set for them": resized,
        "These branches have no capacity, so they count as not built": unbuilt,
        "These extendable branches stand at their present size, and only the study's projects add to it": unsolved,
    }
    return [f"{words}: {some_of(names)}." for words, names in sentences.items() if names]


def _keep_impedances(transformers: Any, new_mva: Any) -> None:
    """They are per unit of `s_nom`, and PyPSA solved with those of the old size."""
    growth = (new_mva / transformers.s_nom).where((new_mva > 0) & (transformers.s_nom > 0), 1.0)
    transformers[["r", "x"]] = transformers[["r", "x"]].mul(growth, axis=0)
    transformers[["g", "b"]] = transformers[["g", "b"]].div(growth, axis=0)


def free_to_grow(n: Any) -> set[tuple[str, str]]:
    """The extendable generators and stores whose size costs nothing. That is how a fuel is made unlimited."""
    found = set()
    for table in ("generators", "stores"):
        static = n.components[table].static
        is_free = static[["capital_cost", "overnight_cost", "fom_cost"]].fillna(0).eq(0).all(axis=1)
        found |= {(table, name) for name in static.index[static[f"{SIZES[table]}_extendable"] & is_free]}
    return found


def take_lost_load(values: Values) -> tuple[float | None, list[str]]:
    """Removes the generators that stand for lost load. Returns their price per MWh, and a note."""
    n, units = values.n, values.n.generators
    carriers, names = (
        [re.sub(r"[\W_]+", " ", text).strip().lower() for text in each] for each in (units.carrier, units.index)
    )
    is_named = [
        bool(
            re.fullmatch(f"load|{LOST_LOAD}", carrier)
            if carrier
            else re.search(r"\b(load ?shed(ding)?|lost load|voll)\b", name)
        )
        for carrier, name in zip(carriers, names, strict=True)
    ]
    if not any(is_named):
        return None, []
    sign, (min_mw, max_mw) = units.sign.to_numpy(), values.limits_mw("generators")
    price = values.of("generators", "marginal_cost") / sign
    is_lost = np.array(is_named) & units.active.to_numpy() & (sign > 0) & (price > 0).all(axis=0) & ~min_mw.any(axis=0)
    is_electric = units.bus.isin(electric_buses(n)).to_numpy()
    own, lost_names = is_lost & is_electric, units.index[is_lost]
    highest = float(price[:, own].max()) if own.any() else None
    if highest is not None and values.purpose.uses_costs:
        # What PyPSA cannot shed stands in for a higher price, which matters if a unit costs more.
        spare_mw = np.zeros((len(n.buses), len(price)))
        np.add.at(spare_mw, n.buses.index.get_indexer(units.bus[own]), (sign * max_mw)[:, own].T)
        is_limited = (values.load("p_set") - 1e-6 > spare_mw.T)[:, n.buses.index.isin(electric_buses(n))].any()
        has_dearer = (price[:, ~is_lost & is_electric & units.active.to_numpy()] > highest).any()
        is_curved = values.of("generators", "marginal_cost_quadratic")[:, own].any()
        if not np.allclose(price[:, own], highest) or is_curved or (is_limited and has_dearer):
            what = f"prices of lost load that differ by place, time or amount, and would all be {highest:,.6g} a MWh"
            values.leave_out("lost-load-prices", what, units.index[own])
    n.remove("Generator", lost_names)
    return highest, [
        f"These generators stand for lost load, and count as that: {some_of(lost_names)}."
    ] if own.any() else []
