"""The source papers' systems, written from ../shared into gridworth's own tables. The benchmarks use these too."""

import re

import numpy as np
import pandas as pd

from gridworth.cases.examples import copy_example

GB_MEAN_LOAD = 0.658


def write_tables(folder, **tables):
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)


def rts_weeks(shared):
    """The load rescaled to the British mean, in the week of each season that is most like it, and the peak's week."""
    year = pd.read_csv(shared / "data/profiles/rts_gmlc_2020_hourly.csv")
    year["load"] = 1 - (1 - year.load) * (1 - GB_MEAN_LOAD) / (1 - year.load.mean())
    weeks = year[["load", "wind"]].to_numpy()[: 52 * 168].reshape(52, 168, 2)
    peak, chosen = weeks[..., 0].max(axis=1).argmax(), []
    for season in np.roll(np.arange(52), 4).reshape(4, 13):
        means = weeks[season].mean(axis=1)
        distance = np.abs((means - means.mean(axis=0)) / means.std(axis=0)).sum(axis=1)
        chosen.append(season[np.where(season == peak, np.inf, distance).argmin()])
    return pd.DataFrame(weeks[[*chosen, peak]].reshape(-1, 2), columns=["load", "wind"])


def rts_tree(shared, folder):
    """The bundled tree-rts at the paper's gap, with the network and the measured weeks of ../shared."""
    study = copy_example("tree-rts", folder)
    study.write_text(re.sub(r"(?m)^gap = .*", "gap = 1e-3", study.read_text()))
    buses, units, lines = (pd.read_csv(shared / f"data/rts79/{name}.csv") for name in ("buses", "generators", "lines"))
    write_tables(
        folder / "tree-rts-network",
        buses={"name": buses.bus, "load_mw": buses.peak_mw},
        generators={"bus": units.bus, "p_max_mw": units.p_max_mw, "cost_per_mwh": units.cost_gbp_mwh},
        branches=lines[["from_bus", "to_bus", "x_pu"]].assign(rating_mva=lines.f0_mw),
    )
    rts_weeks(shared).to_csv(folder / "tree-rts-profiles.csv", index=False)
    return study


def expansion_benchmark(shared, name, folder):
    """One stage and one snapshot, with free generation and no prices."""
    buses, corridors = (pd.read_csv(shared / f"data/tep/{name}/{table}.csv") for table in ("buses", "corridors"))
    limit = corridors.get("angle_max_deg", np.inf)
    lines = corridors[["from_bus", "to_bus", "x_pu"]].assign(angle_max_deg=limit)
    existing = lines.assign(rating_mva=corridors.rating_mw, angle_min_deg=-limit)
    write_tables(
        folder / "network",
        buses={"name": buses.bus, "load_mw": buses.demand_mw},
        generators={"bus": buses.bus, "p_max_mw": buses.gen_max_mw},
        branches=existing.loc[existing.index.repeat(corridors.existing)],
    )
    new = lines.assign(type="circuit", rating_mva=corridors.rating_mw, capital_cost=corridors.cost)
    new = new.assign(name=[f"new {at}" for at in new.index], count=corridors.max_new).replace(np.inf, np.nan)
    write_tables(folder, candidates=new[new["count"] > 0])
    (folder / f"{name}.toml").write_text(
        'kind = "multi-stage"\nnetwork.source = "network"\noption_table = "candidates.csv"\nschedule = {}\n'
    )
    return folder / f"{name}.toml"


RWTH_STUDY = """kind = "multi-stage"
currency = "EUR"
economics = { discount_rate = 0.04, upkeep_share = 0.008, payment = "year-start" }
perpetual = true
security = { contingencies = "none", rating_share = 0.7 }
compare = ["inflexible", "no-redispatch", "inflexible-no-redispatch", "myopic", "myopic-inflexible-no-redispatch"]
stages = [
    { year = 2020, renewable_scale = 0.73 },
    { year = 2025, renewable_scale = 0.91 },
    { year = 2030, renewable_scale = 0.97 },
]
network.source = "network"
profiles.table = "PROFILES"
schedule.export_buses = [10, 119, 120]
snapshots.count = 3
solve.gap = 0.01

[[options]]
name = "PS "
type = "phase-shifter"
corridor = "all"
capital_cost_per_mw = 0.03e6
capital_cost_per_circuit = 4e6

[candidates]
lines = [
    { base_kv = 220, rating_mva = 491.56, x_ohm_per_km = 0.323, capital_cost_per_km = 0.15e6 },
    { base_kv = 380, rating_mva = 1790.25, x_ohm_per_km = 0.256, capital_cost_per_km = 0.20e6 },
]
transformer = { rating_mva = 800, x_pu = 0.02, capital_cost = 8.5e6 }
tower_cost_per_km = 1.1e6
bay_cost = 4e6
reduction_rounds = 2
reduce_shifters = true
"""


def rwth_study(shared, folder):
    data = shared / "data/rwth120"
    buses, units, branches = (pd.read_csv(data / f"{name}.csv") for name in ("buses", "generators", "branches"))
    thermal, sites = units[units.profile.isna()], units[units.profile.notna()]
    write_tables(
        folder / "network",
        buses=buses.set_axis(["name", "base_kv", "latitude_deg", "longitude_deg", "profile", "load_mw"], axis=1),
        branches=branches[["from_bus", "to_bus", "x_pu"]].assign(name=branches.id, rating_mva=branches.rating_mw),
        generators=thermal[["bus", "p_max_mw"]].assign(name=thermal.id, cost_per_mwh=thermal.cost_eur_mwh),
        renewables=sites[["bus", "profile"]].assign(name=sites.id, capacity_mw=sites.p_max_mw),
    )
    (folder / "rwth120.toml").write_text(RWTH_STUDY.replace("PROFILES", str(data / "profiles.csv")))
    return folder / "rwth120.toml"


RTS24A_STUDY = """kind = "tso-dso"
currency = "EUR"
security.rating_share = 0.67
network.source = "DATA/rts24a"
opentepes = { feeder_loads = "DATA/feeder33/loads.csv", copies = 10 }
flexibility = { window_h = [16, 20], price_cap = 1000, capacity_limit_share = 1.0 }
prices.peak_per_kw = 0.1
"""


def rts24a_study(shared, folder):
    """The source gives no price cap, capacity limit or peak charge. These are round figures, not tuned."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "rts24a.toml").write_text(RTS24A_STUDY.replace("DATA", str(shared / "data")))
    return folder / "rts24a.toml"
