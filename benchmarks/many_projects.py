"""Writes a study of 200 projects over the year of RTS-GMLC, or with --run times it beside the one of 40.

The projects are drawn with a seed: reinforcements, second circuits and phase shifters on existing corridors, and new
circuits, DC lines and batteries at random buses. Their costs follow their sizes and lengths, and are invented.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd

from timing import SHARED, WITHOUT_SPLITS, timed_run

DATA = SHARED / "data/rts-gmlc"
FORTY = SHARED / "studies/portfolios/rts-forty.toml"
COUNTS = {"uprate": 100, "second": 14, "new": 10, "shifter": 26, "link": 20, "battery": 30}
BUDGET = 800
KM_PER_DEGREE = 111.0


def projects(data, seed):
    chance = np.random.default_rng(seed)
    buses = pd.read_csv(data / "network/buses.csv", index_col="name")
    corridors = pd.read_csv(data / "network/branches.csv").drop_duplicates(["from_bus", "to_bus"])

    def length_km(ends):
        north, east = np.diff(buses.loc[ends, ["latitude_deg", "longitude_deg"]].to_numpy(), axis=0)[0]
        return max(KM_PER_DEGREE * np.hypot(north, east * np.cos(np.radians(buses.latitude_deg.mean()))), 10.0)

    def on_corridors(kind):
        for line in corridors.iloc[np.sort(chance.choice(len(corridors), COUNTS[kind], replace=False))].itertuples():
            ends = [line.from_bus, line.to_bus]
            yield f"{kind} {ends[0]}-{ends[1]}", ends, line

    def between_buses(kind):
        high, pairs = buses.index[buses.base_kv > 200], set()
        while len(pairs) < COUNTS[kind]:
            pairs.add(tuple(sorted(chance.choice(high, 2, replace=False).tolist())))
        for ends in map(list, sorted(pairs)):
            yield {"name": f"{kind} {ends[0]}-{ends[1]}", "from_bus": ends[0], "to_bus": ends[1]}, length_km(ends)

    for name, ends, line in on_corridors("uprate"):
        keys = {"type": "reinforcement", "corridor": ends, "max_mva": 0.4 * line.rating_mva}
        yield {"name": name, **keys}, 0.2e6 * length_km(ends)
    for name, ends, line in on_corridors("second"):
        ratings = {"rating_mva": line.rating_mva, "emergency_rating_mva": line.emergency_rating_mva}
        keys = {"type": "circuit", "from_bus": ends[0], "to_bus": ends[1], "x_pu": line.x_pu, **ratings}
        yield {"name": name, **keys}, 0.6e6 * length_km(ends)
    for keys, km in between_buses("new"):
        yield keys | {"type": "circuit", "x_pu": round(km / 1000, 3), "rating_mva": 500}, 0.8e6 * km
    for name, ends, _ in on_corridors("shifter"):
        yield {"name": name, "type": "phase-shifter", "corridor": ends, "max_angle_deg": 15}, 12e6
    for keys, km in between_buses("link"):
        rating_mw = int(chance.choice([100, 200, 300]))
        yield keys | {"type": "dc-line", "rating_mw": rating_mw}, 0.3e6 * rating_mw + 0.3e6 * km
    for bus in np.sort(chance.choice(buses.index, COUNTS["battery"], replace=False)).tolist():
        power_mw = int(chance.choice([25, 50, 100]))
        keys = {"type": "storage", "bus": bus, "power_mw": power_mw, "energy_mwh": 4 * power_mw}
        efficiencies = {"charge_efficiency": 0.92, "discharge_efficiency": 0.92}
        yield {"name": f"battery {bus}", **keys, **efficiencies}, 0.35e6 * power_mw


def study_text(data, seed):
    keys = {
        "kind": "appraisal",
        "currency": "USD",
        "network.source": str(data / "network"),
        "profiles.table": str(data / "profiles.csv"),
        "profiles.block_steps": 24,
        "security.contingencies": "n-1",
        "security.emergency_ratings": True,
        "prices.load_curtailment": 10_000,
        "prices.co2_per_t": 30,
        "economics.discount_rate": 0.04,
        "economics.years": 25,
        "game.method": "sampled",
        "game.budget": BUDGET,
    }
    tables = [keys, *(own | {"capital_cost": round(float(cost), -5)} for own, cost in projects(data, seed))]
    lines = ("".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items()) for table in tables)
    return "\n[[options]]\n".join(lines)


def time_beside_forty(study):
    runs = [timed_run(each, "--workers", "0", *WITHOUT_SPLITS) for each in (FORTY, study)]
    for run in runs:
        found = run.summary
        error = np.sqrt(np.mean(np.square(found["stderr"]))) / (found["empty"] - found["grand"])
        print(
            f"{len(found['players'])} projects: {run.cpu_s:,.0f} s of CPU, {run.largest_process_mb:,.0f} MB, "
            f"{found['part_solves']:,} solves, standard errors {error:.3%} of the saving, "
            f"{sum(found['rank_settled'])} ranks settled"
        )
    few, many = runs
    print(f"Ratios: time {many.cpu_s / few.cpu_s:.1f}, memory {many.largest_process_mb / few.largest_process_mb:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, help="the file to write")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder with network/ and profiles.csv")
    parser.add_argument("--run", action="store_true", help="run both studies, which takes over an hour")
    arguments = parser.parse_args()
    arguments.study.write_text(study_text(arguments.data.resolve(), arguments.seed))
    if arguments.run:
        time_beside_forty(arguments.study)
