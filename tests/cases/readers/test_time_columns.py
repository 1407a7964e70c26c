"""A column of times is known by its values, and one that cannot be read never becomes steps of an hour."""

import subprocess
import sys
import tomllib
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gridworth.cases.examples import copy_example
from gridworth.cases.horizon.profiles import ProfileSettings, read_profiles
from gridworth.cases.network.elements import Branches, Buses, Generators, Network
from gridworth.workflow import InputError, load_study, run

from paper_systems import write_tables
from support import faults_of

QUARTER = pd.Timedelta(minutes=15)
TWO_DAYS = pd.date_range("2030-01-01", periods=192, freq=QUARTER)
SERIALS = 47484 + np.arange(192) / 96
BARE = Network("grid", 100.0, Buses.of(), Branches.of(), Generators.of())


def read(folder, columns, table="profiles.csv", **keys):
    if columns:
        pd.DataFrame(columns).assign(wind=0.5).to_csv(folder / table, index=False)
    return read_profiles(ProfileSettings(table=table, **keys), ["wind"], folder / "study.toml", network=BARE)


def written(form, times=TWO_DAYS):
    return list(times.strftime(form))


def intervals(form, end_form=None, dash=" - "):
    return [dash.join(each) for each in zip(written(form), written(end_form or form, TWO_DAYS + QUARTER), strict=True)]


def ends_at_24(form):
    ends = written("%H:%M", TWO_DAYS + QUARTER)
    return [f"{day}{end.replace('00:00', '24:00')}" for day, end in zip(written(form), ends, strict=True)]


FORMS = (
    *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+01:00", "%Y-%m-%dT%H:%M:%S.000-0500"),
    *("%Y-%m-%d %H:%M UTC", "%d.%m.%Y %H:%M (CET)", "%Y/%m/%d %H:%M", "%d.%m.%y %H:%M", "%d/%m/%Y %H:%M"),
    *("%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%d-%b-%Y %H:%M", "%d-%b-%y %H:%M", "%B %d, %Y %I:%M %p", "%H:%M"),
    *("%a %d %b %Y %H:%M:%S GMT", "%a %d/%m/%Y %H:%M", "%Y%m%d%H%M", "%Y%m%d %H:%M", "%d.%m.%Y - %H:%M"),
    *("%H:%M %d.%m.%Y", "%I:%M:%S %p", "%Y%m%dT%H%M%SZ", "%c"),
)
QUARTER_HOURS = {form: {"when": written(form)} for form in FORMS} | {
    "no header": {"": TWO_DAYS},
    "midnight as a bare date": {"Datum": [each.removesuffix(" 00:00") for each in written("%d.%m.%Y %H:%M")]},
    "24:00": {"Time (CET)": ends_at_24("%Y-%m-%d ")},
    "24:00 beside a date": {"day": written("%d.%m.%Y"), "end": ends_at_24("")},
    "serials": {"Unnamed: 0": SERIALS.round(5)},
    "serials with a comma": {"t": [f"{each:.6f}".replace(".", ",") for each in SERIALS]},
    "epoch seconds": {"t": 1893456000 + 900 * np.arange(192)},
    "epoch seconds that look like a date": {"t": 2001010100 + 900 * np.arange(192)},
    "epoch milliseconds": {"t": 1893456000_000 + 900_000 * np.arange(192)},
    "intervals": {"MTU": intervals("%d.%m.%Y %H:%M")},
    "intervals with a zone": {"MTU": intervals("%d/%m/%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S (CET/CEST)")},
    "ISO intervals": {"MTU": intervals("%Y-%m-%dT%H:%MZ", dash="/")},
    "intervals of the clock": {"day": written("%Y-%m-%d"), "MTU": intervals("%H:%M", dash="-")},
    "intervals with one date": {"MTU": intervals("%d.%m.%Y %H:%M", "%H:%M", dash="-")},
    "start and end": {"from": TWO_DAYS, "to": TWO_DAYS + QUARTER},
    "date and clock": {"Datum": written("%d.%m.%Y"), "Uhrzeit": written("%H:%M")},
    "date and period": {"a": written("%d-%b-%Y"), "b": np.arange(192) % 96 + 1},
    "serial date and period": {"a": SERIALS // 1, "b": np.arange(192) % 96 + 1},
    "digits and period": {"a": written("%Y%m%d"), "b": [f"Q{at % 96 + 1}" for at in range(192)]},
    "date and row number": {"": range(192), "a": written("%Y-%m-%d")},
    "year to period": {"Year": 2030, "Month": 1, "Day": TWO_DAYS.day, "Period": np.arange(192) % 96 + 1},
    "year to minute": {"Year": 2030, "Month": 1, "Day": TWO_DAYS.day, "Hour": TWO_DAYS.hour, "Minute": TWO_DAYS.minute},
    "hours": {"time (h)": np.arange(192) / 4},
    "after other columns": {"": range(192), "zone": "DE 1", "issued": "2029-12-01 08:00", "at": TWO_DAYS},
}


@pytest.mark.parametrize("form", QUARTER_HOURS)
def test_quarter_hours_in_any_form(tmp_path, form):
    profiles = read(tmp_path, QUARTER_HOURS[form])
    assert (profiles.lengths_h.tolist(), profiles.calendar.jumps.tolist()) == ([0.25] * 192, [])
    assert read(tmp_path, None, step_h=1.0).lengths_h.tolist() == [1] * 192


@pytest.mark.parametrize("cell", [lambda time: time, lambda time: time.time(), lambda time: time - TWO_DAYS[0]])
def test_a_workbooks_own_times(tmp_path, cell):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["", "wind"], *([cell(time), 0.5] for time in TWO_DAYS.to_pydatetime()), ["Max", 0.5]):
        sheet.append(row)
    book.save(tmp_path / "profiles.xlsx")
    profiles = read(tmp_path, None, "profiles.xlsx")
    assert (profiles.lengths_h.tolist(), profiles.calendar.jumps.tolist()) == ([0.25] * 192, [])


@pytest.mark.parametrize(
    ("columns", "step_h"),
    [
        ({"t": ["16:00", "20:00", "00:00"]}, 4),
        ({"t": ["5/1/2031 6:00 PM", "5/2/2031 12:00 AM", "5/2/2031 6:00 AM"]}, 6),
        ({"hour": [18, 21, 0, 3, 6]}, 3),
        ({"hour": range(48)}, 1),
        ({"date": ["2030-01-01"] * 4 + ["2030-06-01"] * 4, "hour": [0, 1, 2, 3] * 2}, 1),
        ({"t": [2030010122, 2030010123, 2030010200]}, 1),
        ({"t": ["2030-01-30", "2030-01-31", "2030-02-01"]}, 24),
        ({"t": ["11/01/2030", "12/01/2030", "13/01/2030"]}, 24),
        ({"step": range(1, 25)}, 1),
        ({"step": ["t1", "t2", "t3"]}, 1),
        ({"sun": [0.1, 0.2, 0.3, 0.4], "MW": [41000, 39500, 45000, 44000], "note": ["", "meter 2", "", ""]}, 1),
        ({"hour of day": range(24), "notes": [f"read at 6, by {at}" for at in range(24)]}, 1),
        ({"spare": [0.5, 0.7, "", "", ""]}, 1),
        ({"h": [0.9, 0.4, 0.7, 0.1, 0.05]}, 1),
        ({"case": ["min", "mean", "max"]}, 1),
    ],
)
def test_other_lengths_and_columns_that_are_no_times(tmp_path, columns, step_h):
    assert read(tmp_path, columns).lengths_h.tolist() == [step_h] * len(pd.DataFrame(columns))


@pytest.mark.parametrize(
    "columns",
    [
        {"t": written("%d. Mär %Y %H:%M")},
        {"t": written("%Hh%M")},
        {"t": written("%Y%m%d:%H%M")},
        {"t": written("%d.%m.%Y %Hh%M")},
        {"t": written("%d.%m. %H:%M")},
        {"t": written("%H%M")},
        {"t": written("%H.%M")},
        {"t": np.arange(192) * 15},
        {"t": np.arange(96) / 96},
        {"period": np.arange(96) + 1},
        {"period": np.arange(192) % 48 + 1},
        {"hour": TWO_DAYS.hour},
        {"t": TWO_DAYS.hour},
        {"day": TWO_DAYS.day},
        {"day": range(1, 8)},
        {"t": [f"week {at}" for at in range(1, 53)]},
        {"t": TWO_DAYS.repeat(4)},
        {"date": "2030-01-01", "period": range(1, 13)},
        {"t": TWO_DAYS[::-1]},
        {"t": [*TWO_DAYS[:5], "soon", *TWO_DAYS[6:]]},
        {"t": ["2031-01-01 03:00", "2031-03-09 17:00", "2031-08-20 12:00", "2031-09-01 00:00"]},
    ],
)
def test_what_may_be_a_time_and_is_not_read_needs_the_key(tmp_path, columns):
    with pytest.raises(InputError, match=r"profiles\.csv, row \d+, column \w+: .*profiles\.step_h"):
        read(tmp_path, columns)
    assert read(tmp_path, None, step_h=0.25).lengths_h.tolist() == [0.25] * len(pd.DataFrame(columns))


def hours_of(*days):
    return pd.DatetimeIndex([time for day in days for time in pd.date_range(day, periods=24, freq="h")])


@pytest.mark.parametrize(
    "times",
    [
        hours_of(*(f"2030-{month}-01" for month in range(1, 13))),
        hours_of("2030-01-01", "2030-01-02", "2030-07-01"),
        pd.date_range("2030-01-01", periods=5, freq="D"),
    ],
)
def test_an_open_order_of_day_and_month_is_refused_where_it_matters(tmp_path, times):
    with pytest.raises(InputError, match="may begin with the day or with the month"):
        read(tmp_path, {"t": written("%d/%m/%Y %H:%M", times)})


def test_an_open_order_that_changes_nothing_is_taken(tmp_path):
    times = written("%d/%m/%Y %H:%M", hours_of("2030-01-05", "2030-04-05", "2030-08-05"))
    assert read(tmp_path, {"t": times}).calendar.jumps.tolist() == [24, 48]


@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", "2030-03-30"), ("Europe/London", "2030-10-26"), ("America/Chicago", "2030-11-02")],
)
@pytest.mark.parametrize("step_h", [0.5, 1, 3])
@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M", "%Y-%m-%d %H:%M%z", "%Y-%m-%d %H:%M %Z"])
def test_a_change_of_the_clock_is_no_jump(tmp_path, zone, day, step_h, form):
    times = pd.date_range(day, periods=100, freq=pd.Timedelta(hours=step_h), tz=zone)
    profiles = read(tmp_path, {"t": written(form, times)})
    assert (profiles.lengths_h.tolist(), profiles.calendar.jumps.tolist()) == ([step_h] * 100, [])


@pytest.mark.parametrize(
    ("first", "counts", "lengths_h"),
    [
        ("2030-03-30", [48, 46, 48], [0.5] * 142),
        ("2030-10-26", [48, 50, 24], [0.5] * 122),
        ("2030-10-26", [24, 25, 24], [1] * 73),
        ("2025-09-30", [24, 96], [1] * 24 + [0.25] * 96),
    ],
)
def test_days_with_other_numbers_of_periods(tmp_path, first, counts, lengths_h):
    dates, periods = pd.date_range(first, periods=len(counts)).repeat(counts), np.hstack([*map(np.arange, counts)]) + 1
    profiles = read(tmp_path, {"date": dates, "period": periods})
    assert (profiles.lengths_h.tolist(), profiles.calendar.jumps.tolist()) == (lengths_h, [])


@pytest.mark.parametrize(
    ("times", "jumps"),
    [
        (hours_of("2028-02-28", "2028-03-01"), []),
        (hours_of("2028-02-27", "2028-02-29"), [24]),
        (hours_of("2030-02-28", "2030-03-02"), [24]),
        (hours_of("2030-03-30").delete(2), [2]),
        (hours_of("2030-03-31").delete(14), [14]),
        (hours_of("2030-03-31").delete(2).tz_localize("UTC"), [2]),
        (hours_of("2030-01-01", "2030-01-01"), [24]),
    ],
)
def test_only_real_gaps_and_repeats_are_jumps(tmp_path, times, jumps):
    profiles = read(tmp_path, {"t": times})
    assert (profiles.lengths_h.tolist(), profiles.calendar.jumps.tolist()) == ([1] * len(times), jumps)


def test_steps_may_get_finer_whether_times_mark_their_starts_or_their_ends(tmp_path):
    lengths_h = np.array([1] * 24 + [0.25] * 96)
    for elapsed_h in (lengths_h.cumsum() - lengths_h, lengths_h.cumsum()):
        times = TWO_DAYS[0] + pd.to_timedelta(elapsed_h, unit="h")
        profiles = read(tmp_path, {"t": times})
        assert (profiles.lengths_h.tolist(), profiles.calendar.jumps.tolist()) == (lengths_h.tolist(), [])
    assert read(tmp_path, {"t": times.delete([50, 51, 52])}).calendar.jumps.tolist() == [50]


@pytest.mark.parametrize("keys", [{}, {"step_h": 1.0}])
@pytest.mark.parametrize("times", [written("%d.%m.%Y %H:%M", hours_of("2030-01-01")), range(24)])
def test_last_rows_with_a_word_for_a_time_are_no_steps(tmp_path, times, keys):
    profiles = read(tmp_path, {"t": [*times, "Max", "Mittelwert"]}, **keys)
    assert (profiles.steps, "Row 26" in profiles.notes[0]) == (24, True)
    for foot in ("", "Max 2030"):
        with pytest.raises(InputError, match=r"row 26, column t: .*remove the row"):
            read(tmp_path, {"t": [*times, foot]}, **keys)


def finer_midway(study, table):
    """Gives the example's profiles times, whose second half is twice as fine. Returns the steps' lengths."""
    frame = pd.read_csv(file := study.parent / table).drop(columns=["hour", "time"], errors="ignore")
    lengths_h = np.where(np.arange(len(frame)) < len(frame) // 2, 1, 0.5)
    frame.assign(t=TWO_DAYS[0] + pd.to_timedelta(lengths_h.cumsum() - lengths_h, unit="h")).to_csv(file, index=False)
    study.write_text("".join(line for line in study.read_text().splitlines(True) if not line.startswith("step_h")))
    return lengths_h


@pytest.mark.parametrize("example", ["appraisal-small", "tree-small", "stages-small"])
def test_each_step_weighs_as_much_as_it_lasts(tmp_path, example):
    lengths_h = finer_midway(study := copy_example(example, tmp_path), f"{example}-profiles.csv")
    options = [each for each in tomllib.loads(study.read_text()).get("options", ()) if "share" not in each]
    loaded = load_study(study, {"options": options} if options else {})
    year = loaded.horizon.futures[0].year
    assert year.step_h(slice(0, len(lengths_h))).tolist() == lengths_h.tolist()
    if not getattr(loaded.settings, "blocks", None):
        weights_h = np.hstack([year.weight_h(block) for block in year.blocks])
        assert weights_h == pytest.approx(8760 * lengths_h / lengths_h.sum())


def test_what_counts_in_steps_refuses_unequal_ones(tmp_path):
    finer_midway(study := copy_example("tso-dso-small", tmp_path), "tso-dso-small-profiles.csv")
    assert "the steps last 1 or 0.5 h, but a day of flexibility needs equal steps" in faults_of(study)
    finer_midway(study := copy_example("appraisal-small", tmp_path), "appraisal-small-profiles.csv")
    buses = load_study(study).network.buses
    shift = {"name": "shift", "type": "shiftable-demand", "bus": str(buses.name[buses.load_mw.argmax()]), "share": 0.1}
    assert "a window of shiftable demand" in faults_of(study, {"options": [shift]})


def test_a_tree_refuses_unequal_steps_for_shiftable_demand_and_any_kind_for_ramps(tmp_path):
    finer_midway(study := copy_example("tree-small", tmp_path), "tree-small-profiles.csv")
    assert "a window of shiftable demand" in faults_of(study)
    ramped = replace(BARE, generators=Generators.of(name=["coal"], bus="town", p_max_mw=9, ramp_up_mw=1))
    with pytest.raises(InputError, match="but the network's ramp limits are in MW for each step"):
        read_profiles(ProfileSettings(table="tree-small-profiles.csv"), ["load"], study, network=ramped)


def test_a_battery_moves_the_same_energy_in_steps_of_any_length(tmp_path, no_report):
    """Each of two days has 4 hours in which 20 MW cost 60 instead of 10. The battery covers 40 MWh of them."""
    lengths_h = np.array([4] * 6 + [0.5] * 48)
    starts_h = lengths_h.cumsum() - lengths_h
    load = np.where((starts_h % 24 >= 16) & (starts_h % 24 < 20), 1.2, 0.8)
    write_tables(tmp_path, loads={"t": TWO_DAYS[0] + pd.to_timedelta(starts_h, unit="h"), "load": load})
    write_tables(
        tmp_path / "grid",
        buses={"name": ["plant", "town"], "load_mw": [0, 100]},
        branches={"from_bus": ["plant"], "to_bus": ["town"], "x_pu": [0.1], "rating_mva": [100]},
        generators={"bus": ["plant", "town"], "p_max_mw": [500, 100], "cost_per_mwh": [10, 60]},
    )
    (study := tmp_path / "study.toml").write_text(
        'kind = "appraisal"\nnetwork.source = "grid"\nsecurity.contingencies = "none"\n'
        'profiles = { table = "loads.csv", load = "load" }\n'
        'options = [{ name = "battery", type = "storage", bus = "town", power_mw = 20, energy_mwh = 40 }]'
    )
    assert run(study, tmp_path / "out", workers=0).shapley.values.ravel() == pytest.approx([40 * 50 * 365])


def test_an_empty_first_cell_of_a_single_column_is_a_gap(tmp_path):
    study = copy_example("stages-small", tmp_path)
    (study.parent / "stages-small-profiles.csv").write_text("wind\n\n0.5\n0.25\n1\n")
    assert "row 2: the profile has a gap" in faults_of(study, {"profiles.load": "wind"})


def test_a_study_without_profiles_does_not_load_pandas(five_bus):
    code = (
        "import sys, gridworth.workflow as g; g.load_study(sys.argv[1]); print({'pandas', 'openpyxl'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code, five_bus], text=True).strip() == "set()"
