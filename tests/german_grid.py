"""The German grid of the reference data, cut into three zones by latitude."""

import numpy as np

from gridworth.workflow import load_study

from paper_systems import write_tables

STUDY = "studies/portfolios/germany.toml"


def write_german_zones(shared, folder):
    """Returns the table's path."""
    buses = load_study(shared / STUDY).network.buses
    zone = np.array(["south", "middle", "north"])[np.digitize(buses.latitude_deg, [50.0, 52.5])]
    write_tables(folder, zones={"bus": buses.name, "zone": zone})
    return folder / "zones.csv"
