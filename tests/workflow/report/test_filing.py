"""What an appraisal's report tells a reader who lacks the study file, against values by hand."""

import re
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from gridworth.workflow import load_study, run
from gridworth.workflow.kinds.appraisal import kind
from gridworth.workflow.kinds.appraisal.inputs import inputs_of
from gridworth.workflow.report.figures.canvas import linear_reach
from gridworth.workflow.report.figures.sketches import ZoneMap, column_chart
from gridworth.workflow.report.tables import Table
from gridworth.workflow.store.results import read_results

from support import reinforcement

FILES = {
    "grid/buses.csv": "name,area,load_mw\nplant,north,0\ntown,south,200\n",
    "grid/branches.csv": "from_bus,to_bus,x_pu,rating_mva\nplant,town,0.1,100\n",
    "grid/generators.csv": "name,bus,carrier,p_max_mw,cost_per_mwh,co2_t_per_mwh\n"
    "dam,plant,hydro,400,20,0\nold,town,gas,100,80,0.5\nnew,town,gas,300,60,0.5\n",
    "profiles.csv": "time,load\n2030-01-01 00:00,0.4\n2030-01-01 12:00,1\n"
    "2030-01-02 00:00,0.3\n2030-01-02 12:00,0.75\n",
}
POINTS = np.array([[0.0, 0.0], [1.0, 1.0]])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The uprating carries 100 MW at noon on 100 days, and 50 MW on 265: 279,000 MWh. Each saves 40 of fuel and 5 of
    CO2. The other project saves nothing."""
    home = tmp_path_factory.mktemp("filing")
    (home / "grid").mkdir()
    for name, text in FILES.items():
        (home / name).write_text(text)
    idle = {"name": "007", "type": "generator", "bus": "town", "capacity_mw": 5, "cost_per_mwh": 500}
    return {
        "kind": "appraisal",
        "currency": "EUR",
        "network": {"source": home / "grid"},
        "profiles": {"table": home / "profiles.csv", "load": "load"},
        "blocks": [
            {"name": "cold", "steps": 2, "repeats": 100},
            {"name": "mild", "first_step": 3, "steps": 2, "repeats": 265},
        ],
        "security": {"contingencies": "none"},
        "prices": {"co2_per_t": 10},
        "economics": {"discount_rate": 0, "years": 10},
        "options": [reinforcement("=A1+1", "plant", "town", 150, capital_cost=30e6), idle],
    }


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    run(study, out := tmp_path_factory.mktemp("out"), workers=0)
    return out


def texts(svg):
    return re.findall(r">([^<>]+)</text>", svg)


@pytest.mark.slow
def test_the_workbook_says_what_was_studied(folder):
    book = openpyxl.load_workbook(folder / "report.xlsx")
    rows = {sheet.title: list(sheet.values)[1:] for sheet in book}
    assert set(rows) == {"contents", "summary", *(file.stem for file in (folder / "tables").iterdir())}
    assert rows["projects"] == [
        ("=A1+1", "reinforcement", "plant to town, on branch-1", "150 MVA", 30, 0, 10),
        ("007", "generator", "town", "5 MW", 0, 0, 10),
    ]
    assert rows["futures"] == [("the year", 1, pytest.approx(12 * (100 * 280 + 265 * 210) / 1e3), 200, 10, 10_000)]
    assert rows["supply"] == [("the year", "hydro", 1, 400, 3504, 20, 0), ("the year", "gas", 2, 400, 3504, 65, 0.5)]
    assert rows["blocks"][1] == ("all", "mild", "2030-01-02 00:00", "2030-01-02 12:00", 2, 6360)
    assert "4 steps of 12 h in 2 blocks, from 2030-01-01 00:00 to 2030-01-02 12:00" in dict(rows["summary"])["The year"]


@pytest.mark.slow
def test_a_projects_page(folder):
    page, idle = kind.pages(read_results(folder), POINTS).pages
    facts, panels = dict(page.facts), {panel.title: panel for panel in page.panels}
    assert "that is 3.000 million EUR a year" in facts["Cost"]
    assert "value is 95.550 million EUR" in facts["Does it pay?"]
    split = panels["What its saving is made of"]
    assert texts(split.content)[1:] == ["fuel", "11.160", "CO2", "1.395", "lost load", "0.000", "together", "12.555"]
    assert "avoids 139,500 t of CO2" in split.caption
    assert "paid back in year 3" in panels["Its net present value, year by year"].caption
    assert (idle.title, dict(idle.facts)["What"]) == ("007", "Generator, 5 MW (cost_per_mwh = 500). Site: town.")


@pytest.mark.slow
def test_who_gains_and_in_which_hours(folder):
    """The town's price at noon falls by 45, on 717,000 MWh. The line loses that rent on 100 MW for 4,380 hours."""
    panels = {panel.title: panel for panel in kind.pages(read_results(folder), POINTS).pages[0].panels}
    assert texts(panels["Who gains and loses, by party"].content)[2::2] == [
        "32.265",
        "0.000",
        "0.000",
        "-19.710",
        "12.555",
    ]
    assert texts(panels["Who gains and loses, by zone"].content)[:3] == ["south", "+22.41", "north"]
    assert [(row[0], row[-1]) for row in panels["Who should pay"].content.rows] == [("north", 0), ("south", 100)]
    told = "Half of its gains come in 1,590 hours a year. It earns most on 1 Jan at 12:00: 4,500.0 EUR an hour."
    assert told in panels["The hours in which it earns"].caption
    [by_party, by_zone] = [each for each in kind.findings(read_results(folder)) if "gains go to" in each]
    assert "consumers (32.265 million EUR a year), and the losses fall on congestion rent (19.710" in by_party
    assert by_zone.startswith(
        "By zone, the gains go to south (22.410 million EUR a year), and the losses fall on north"
    )
    assert texts(panels["By time of day"].content)[-2:] == ["00:00", "12:00"]


def test_with_dates_the_split_is_levelised_as_the_saving_is(study, tmp_path, no_report):
    """It saves nothing in 2030, and in 2032 as above. So its four years have 0, 1/2, 1 and 1 of that."""
    years = [{"year": 2030, "load_scale": 0.5}, {"year": 2032, "load_scale": 1.0}]
    run(study | {"study_years": years, "options": [study["options"][0] | {"lifetime_years": 4}]}, tmp_path, workers=0)
    [page] = kind.pages(read_results(tmp_path), POINTS).pages
    assert texts(page.panels[0].content)[2::2] == ["6.975", "0.872", "0.000", "7.847"]
    assert "fair share is 7.847 million" in dict(page.facts)["Saving"]


def test_an_outlier_leaves_the_other_rows_their_digits():
    rows = Table("", "", ("cost",), [(32_000.0,), (0.21,), (0.34,), (0.0,)]).as_text()
    assert rows == [["32,000.00"], ["0.21"], ["0.34"], ["0.00"]]


def test_the_labels_of_a_map_name_the_largest_gains_inside_their_zones():
    points = np.column_stack([np.arange(60.0), np.zeros(60)])
    zones = ZoneMap(points, np.array([range(59), range(1, 60)]), np.arange(60), [f"z{at}" for at in range(60)])
    svg = zones.draw([[0]], np.where(np.arange(60) == 30, -900.0, 1.0))
    [(x, name), *others] = re.findall(r'<text x="(\d+)"[^>]*>(z\d+)<', svg)
    assert (name, float(x)) == ("z30", pytest.approx(203, abs=4))
    assert 0 < len(others) < 59


def test_each_study_year_has_its_own_load_and_supply():
    first, second = inputs_of(load_study("appraisal-zones")).futures
    assert second.load_mwh / first.load_mwh == pytest.approx(1.12)
    capacity_mw = [{each.name: each.capacity_mw for each in future.supply} for future in (first, second)]
    assert [(each["wind"], each.get("coal")) for each in capacity_mw] == [(2400, 1200), (3600, None)]


def test_a_wide_table_is_cut_into_bands_that_repeat_its_first_column():
    table = Table("", "", ("project", *map(str, range(30))), [("a", *[1234567.0] * 30)])
    bands, _ = table.on_page()
    assert len(bands) > 2
    assert [column.at for band in bands for column in band[1:]] == list(range(1, 31))
    assert {band[0].name for band in bands} == {"project"}
    assert len(replace(table, header=table.header[:6], rows=[table.rows[0][:6]]).on_page()[0]) == 1


def test_an_outlier_flattens_no_chart():
    assert [linear_reach(each) for each in ([5000, 3, 2, 1, 0], [10, 3, 2, 1, 0], [0, np.nan])] == [1, None, None]
    labels = texts(column_chart(np.array([2.0, 3, 5000, 1, 4]), list("abcde"), "MW"))
    assert labels == ["MW", "0", "1", "2", "3", "4", "black: cut, up to 5,000.0", *"abcde"]
