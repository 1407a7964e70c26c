"""A store of steps with prices and flows that do not pack at all."""

import numpy as np
import zarr

from gridworth.workflow.kinds.appraisal.hourly import variables_in
from gridworth.workflow.store.by_time import Coordinate, HourlyArrays


def random_store(folder, step_count, bus_count, branch_count, coalition_count=1):
    """Returns the last coalition's values."""
    root = zarr.create_group(folder / "results.zarr", attributes={"format_version": 3})
    buses, ends = np.arange(bus_count).astype(str), np.arange(branch_count) % bus_count
    coordinates = {
        "future": Coordinate(("future",), np.array(["only"])),
        **dict.fromkeys(("time", "step"), Coordinate(("time",), np.arange(step_count) + 1, "1")),
        "block": Coordinate(("future", "time"), np.full((1, step_count), "year")),
        "bus": Coordinate(("bus",), buses),
        "branch": Coordinate(("branch",), np.arange(branch_count).astype(str)),
        "from_bus": Coordinate(("branch",), buses[ends]),
        "to_bus": Coordinate(("branch",), buses[ends - 1]),
    }
    widths, chance = {"price": bus_count, "flow": branch_count}, np.random.default_rng(0)
    limits = {"rating": np.full((step_count, branch_count), 500.0), "at_limit": np.zeros((step_count, branch_count))}
    members = {f"coalition {row}": [] for row in range(coalition_count)}
    arrays = HourlyArrays(root, members, coordinates, {name: variables_in("EUR")[name] for name in (*widths, *limits)})
    for row in range(coalition_count):
        values = {name: 100 * chance.standard_cauchy((step_count, width)) for name, width in widths.items()}
        arrays.write([row], 0, slice(None), values | limits)
    return values
