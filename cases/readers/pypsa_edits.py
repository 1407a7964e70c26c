"""From a PyPSA network as it was saved to the electric grid that stands at one time. Each edit returns its notes."""

import re
from typing import Any

import numpy as np

from ..errors import count_of, some_of
from .pypsa_values import Values

SIZES = {
    "generators": "p_nom",
    "links": "p_nom",
    "storage_units": "p_nom",
    "stores": "e_nom",
    "lines": "s_nom",
    "transformers": "s_nom",
}
ELECTRIC_CARRIERS = {
    "",
    "ac",
    "dc",
    "electricity",
    "electric",
    "elec",
    "el",
    "power",
    "low voltage",
    "lv",
    "mv",
    "hv",
    "ehv",
}
AT_ONE_BUS = ("generators", "loads", "storage_units", "stores", "shunt_impedances")
UNBUILT_MVA = 1e-3


def keep_to_period(n: Any, period: int) -> list[str]:
    absent = []
    for table in SIZES:
        static = n.components[table].static
        stands = (static.build_year <= period) & (period < static.build_year + static.lifetime)
        absent += static.index[static.active & ~stands].tolist()
        static["active"] &= stands
    return [
        f"The grid is that of the investment period {period}. Not yet built then, or retired: {some_of(absent)}."
    ] * bool(absent)


def take_found_sizes(n: Any, *, is_ac: bool) -> list[str]:
    """An extendable branch without a size is not built. In AC, no branch without a rating can be held."""
    resized, unbuilt = [], []
    is_solved = not n.generators_t.p.empty or any(
        n.components[table].static[f"{size}_opt"].any()
        for table, size in SIZES.items()
        if table in ("lines", "generators", "links") and n.components[table].static[f"{size}_extendable"].any()
    )
    for table, size in SIZES.items():
        static = n.components[table].static
        is_open, found = static[f"{size}_extendable"].copy(), static[f"{size}_opt" if is_solved else f"{size}_set"]
        is_settled = is_open & found.notna()
        resized += static.index[is_settled & (found != static[size]) & static.active].tolist()
        static.loc[is_settled, size], static[f"{size}_extendable"] = found[is_settled], is_open & ~is_settled
        if size == "s_nom":
            is_unbuilt = (
                (static.s_nom < UNBUILT_MVA)
                & (is_open | is_ac)
                & static.active
                & ((static.type == "") | (table == "lines"))
            )
            unbuilt += static.index[is_unbuilt].tolist()
            static["active"] &= ~is_unbuilt
    notes = [
        f"These extendable elements have the size that PyPSA found, or that is set for them: {some_of(resized)}."
    ] * bool(resized)
    return notes + [f"These branches have no capacity, so they count as not built: {some_of(unbuilt)}."] * bool(unbuilt)


def keep_electric_part(values: Values) -> list[str]:
    """A link that burns a fuel becomes a generator, and one that draws power becomes a load if its flow is known.
    Over a year, a bus that only holds stores stays, as a battery's does."""
    n, links = values.n, values.n.links
    on_branches = [bus for frame in (n.lines, n.transformers) for bus in (*frame.bus0, *frame.bus1)]
    is_kept = n.buses.carrier.str.strip().str.lower().isin(ELECTRIC_CARRIERS) | n.buses.index.isin(on_branches)
    ports = [name.removeprefix("bus") for name in links.columns if re.fullmatch(r"bus\d+", name)]
    if values.purpose.over_time:
        electric = n.buses.index[is_kept]
        is_plain = (links[[f"bus{port}" for port in ports[2:]]].fillna("") == "").all(axis=1)
        others = links[~(is_plain & (links.bus0.isin(electric) | links.bus1.isin(electric)))]
        busy = [*n.loads.bus, *n.generators.bus, *(bus for port in ports for bus in others[f"bus{port}"])]
        is_kept |= n.buses.index.isin(n.stores.bus) & ~n.buses.index.isin(busy)
    kept = n.buses.index[is_kept]
    is_at_kept = np.array([links[f"bus{port}"].isin(kept) for port in ports]).reshape(len(ports), len(links))
    is_line = is_at_kept[0] & is_at_kept[1]
    for name in links.index[is_at_kept.sum(axis=0) > np.where(is_line, 2, 1)]:
        values.faults.add(
            f"{values.source}, link {name}", "it has several electric ends, and is no link between two buses"
        )
    if is_kept.all() or values.faults.found:
        return []
    crossing = {
        int(at): ports[is_at_kept[:, at].argmax()]
        for at in np.flatnonzero(is_at_kept.any(axis=0) & ~is_line & links.active)
    }
    burners, drawing = _as_generators(values, crossing), _as_loads(values, crossing)
    idle = [name for name in links.index[list(crossing)] if name not in {*burners, *drawing}]
    carriers, count = some_of(n.buses.carrier[~is_kept].unique()), count_of(int((~is_kept).sum()), "bus", "buses")
    n.remove("Link", links.index[~is_line])
    for table in AT_ONE_BUS:
        static = n.components[table].static
        n.remove(n.components[table].name, static.index[~static.bus.isin(kept)])
    n.remove("Bus", n.buses.index[~is_kept])
    sentences = {
        "These links are generators, whose fuel is unlimited and costs what its cheapest supply does": burners,
        "These links are loads, at their set or solved flow": drawing,
        "These links to other carriers stay idle": idle,
    }
    note = f"Only the electric part is read, without {count} of other carriers ({carriers}) and what stands there."
    return [" ".join([note, *(f"{words}: {some_of(names)}." for words, names in sentences.items() if names)])]


def _efficiency(port: str) -> str:
    return "efficiency" if port == "1" else f"efficiency{port}"


def _as_generators(values: Values, crossing: dict[int, str]) -> list[str]:
    import pandas as pd

    n, links, added = values.n, values.n.links, []
    fuel_price, price, (least, most) = (
        values.of("generators", "marginal_cost"),
        values.of("links", "marginal_cost"),
        values.limits_mw("links"),
    )
    supplies = n.generators.assign(position=range(len(n.generators)), mean=fuel_price.mean(axis=0))
    cheapest = (
        supplies[supplies.active & (supplies.sign > 0)].sort_values("mean").drop_duplicates("bus").set_index("bus")
    )
    efficiencies = {port: values.given("links", _efficiency(port)) for port in set(crossing.values()) - {"0"}}
    dispatch = {port: values.solved("links", f"p{port}") for port in efficiencies}
    for at, port in crossing.items():
        link = links.iloc[at]
        if port == "0" or link.bus0 not in cheapest.index or not ((efficiency := efficiencies[port][:, at]) > 0).all():
            continue
        fuel, name = cheapest.loc[link.bus0], f"link {link.name}" if link.name in n.generators.index else link.name
        series = {"p_min_pu": least[:, at] * efficiency, "p_max_pu": most[:, at] * efficiency}
        series["marginal_cost"] = (price[:, at] + fuel_price[:, fuel.position]) / efficiency
        own = {
            key: pd.Series(each, values.snapshots).reindex(n.snapshots, fill_value=0.0) for key, each in series.items()
        }
        n.add(
            "Generator",
            name,
            bus=link[f"bus{port}"],
            p_nom=1.0,
            carrier=fuel.carrier,
            efficiency=efficiency[0] * fuel.efficiency,
            **own,
        )
        if (solved := dispatch[port]) is not None:
            n.generators_t.p[name] = pd.Series(-solved[:, at], values.snapshots)
        added.append(link.name)
    return added


def _as_loads(values: Values, crossing: dict[int, str]) -> list[str]:
    import pandas as pd

    n, links, added = values.n, values.n.links, []
    set_mw, solved_mw = values.given("links", "p_set"), values.solved("links", "p0")
    flow_mw = np.where(np.isnan(set_mw), 0.0 if solved_mw is None else solved_mw, set_mw)
    per_mw = {port: -values.given("links", _efficiency(port)) for port in set(crossing.values()) - {"0"}}
    for at, port in crossing.items():
        if (drawn_mw := flow_mw[:, at] * (per_mw[port][:, at] if port != "0" else 1.0)).max() > 0:
            series = pd.Series(drawn_mw, values.snapshots).reindex(n.snapshots, fill_value=0.0)
            n.add("Load", f"link {links.index[at]}", bus=links[f"bus{port}"].iloc[at], p_set=series)
            added.append(links.index[at])
    return added
