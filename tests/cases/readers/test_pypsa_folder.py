"""PyPSA's CSV files after a spreadsheet has saved them mean the same, or are refused by name."""

import pytest

from gridworth.cases.network.unmodelled import Purpose
from gridworth.cases.readers import read_network
from gridworth.workflow import InputError

pytestmark = pytest.mark.slow
TABLES = {
    "buses": "name\nKöln",
    "carriers": "Our carriers\nCO2 emissions;Name\n0,2; Gas Süd",
    "generators": "name,bus,p_nom,carrier,efficiency\nplant,Köln,100,Gas Süd,0.5",
    "loads": "name,bus\nTown,Köln",
    "loads-p_set": ",Town,gone\n0,10,1\n1,20,1",
    "snapshots": "Period;Timestep;Objective;Stores;Generators\n"
    "2030.0;01.03.2030 00:00;1,5;1;1\n2030.0;01.03.2030 01:00;2,5;1;1",
    "investment_periods": "Years\tPeriod\tObjective\n10\t2030\t1",
    "global_constraints": "Name;Sense;Constant;Investment period\ncap;<=;500,5;2030",
}


def read(folder, **changed):
    for name, text in (TABLES | changed).items():
        (folder / f"{name}.csv").write_text(text, "utf-8" if "-" in name else "cp1252")
    return read_network(".", folder, purpose=Purpose(is_ac=False, over_time=True))


def test_every_table_but_the_series_may_come_from_a_spreadsheet(tmp_path):
    network = read(tmp_path)
    assert network.generators.co2_t_per_mwh.tolist() == [0.4]
    assert network.snapshots.labels == ("2030-03-01 00:00:00", "2030-03-01 01:00:00")
    assert network.snapshots.weight_h.tolist() == [1.5, 2.5]
    assert network.energy_limits[0].upper == pytest.approx(50.05)


@pytest.mark.parametrize(
    ("table", "text", "cause"),
    [
        ("loads-p_set", ", town\n0,10\n1,20", "would not take the column ' town' for 'Town'"),
        ("loads-p_set", "Town,\n10,0\n20,1", "the first column must hold the snapshots"),
        ("loads-p_set", "Loads,\n,Town\n0,10\n1,20", "it has 4 rows, and needs one header"),
        ("snapshots", TABLES["snapshots"].replace("01.03.", "01/03/"), "the order of day and month"),
        ("investment_periods", "period,objective,years\n2030,1,", "column years: the cell is empty"),
    ],
)
def test_what_pypsa_would_misread_is_refused(tmp_path, table, text, cause):
    with pytest.raises(InputError, match=f"{table}.csv.*{cause}"):
        read(tmp_path, **{table: text})
