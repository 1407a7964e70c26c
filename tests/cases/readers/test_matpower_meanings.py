"""MATPOWER cases as converters and PowerModels write them, and lists of outages and candidates in that form."""

import re
import shutil
from functools import reduce

import pytest

from gridworth.workflow import InputError, run
from gridworth.workflow.check import check_file

from paper_systems import write_tables
from small_grids import matpower_case, notes_of, optimum, study_of
from support import accept, faults_of, long

LINE = [1, 2, 0, 0.05, 0, 80, 0, 0, 0, 0, 1, -360, 360]
THIRD_BUS = [3, 1, 45, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]
BUSES = [[1, 3, 0, *THIRD_BUS[3:]], [2, 1, 130, *THIRD_BUS[3:]], THIRD_BUS]
COST = {"objective": "cost", "prices__load_curtailment": 1000}


def dc_line(start, end, least, most, loss_mw=0, loss_share=0):
    return [[start, end, 1, 0, 0, 0, 0, 1, 1, least, most, -9, 9, -9, 9, loss_mw, loss_share]]


NEW_KEYS = {
    "discount_rate = 0.05": 'economics = { discount_rate = 0.05, payment = "year-start" }',
    'type = "upgrade"\nadded_mw': 'type = "reinforcement"\nbranch = "all"\nmax_mva',
    "discount_rate = 0.04\n": "",
    'portfolios = ["circuits"]\nmyopic = false': 'schedule.redispatch = false\noption_table = "candidates.csv"',
    '[candidates]\ntable = "candidates.csv"': "",
    "name,from_bus,to_bus,x_pu,rating_mw,cost": "name,type,from_bus,to_bus,x_pu,rating_mva,capital_cost",
    ",plant,town,0.1,100,": ",circuit,plant,town,0.1,100,",
}
"""The steps of the changelog that the reference inputs with a plan's former keys need."""


def upgraded(study, folder):
    if not re.search(r"(?m)^discount_rate", study.read_text()):
        return study
    copy = shutil.copytree(study.parent, folder / study.stem, copy_function=shutil.copyfile)
    for file in (copy / study.name, *copy.glob("candidates.csv")):
        file.write_text(reduce(lambda text, step: text.replace(*step), NEW_KEYS.items(), file.read_text()))
    return copy / study.name


@pytest.mark.parametrize("prefix", ["w", long("")])
def test_the_reference_inputs(shared, tmp_path, prefix):
    studies = sorted(shared.glob(f"inputs/{prefix}*/*.toml"))
    accept(shared, [upgraded(study, tmp_path) for study in studies], "--workers", "0")


@pytest.mark.parametrize(
    ("fields", "keys", "expected"),
    [
        ({"bus": {(0, 1): 0, (1, 1): 0}}, {}, 30),
        ({"bus": {(row, column): 0 for row in (0, 1) for column in (11, 12)}}, {}, 30),
        ({"gencost": [[1, 0, 0, 3, 0, 0, 10, 900, 20, 901]] * 2}, {}, 30),
        ({"gencost": [[7, 0, 0, 2, 1, 1]]}, {}, 30),
        ({"dcline": dc_line(2, 1, -25, 25, loss_mw=3)}, {}, 8),
        ({"dcline": dc_line(1, 2, 0, 40), "dclinecost": [[2, 0, 0, 2, 7, 0]]}, COST, 120 * 12 + 40 * 7 + 10 * 70),
        ({"dcline": dc_line(1, 2, 0, 90), "dclinecost": [[2, 0, 0, 3, 0.5, 0, 0]]}, COST, 130 * 12 + 50**2 / 2),
        (
            {"gencost": [[1, 0, 0, 4, 0, 0, 0, 0, 50, 500, 300, 8000], [1, 0, 0, 4, 0, 0, 20, 0, 20, 0, 20, 0]]},
            COST,
            31_400,
        ),
    ],
    ids=[
        "type 0",
        "no voltage limits",
        "concave",
        "unknown cost",
        "reversed",
        "priced line",
        "curved line",
        "points twice",
    ],
)
def test_a_case_means_what_it_means_to_matpower(tmp_path, fields, keys, expected):
    assert optimum(study_of(tmp_path, matpower_case(tmp_path, **fields), **keys)) == pytest.approx(expected)


def test_what_a_study_does_use_still_stops_it(tmp_path):
    case = matpower_case(tmp_path, bus={(0, 11): 0, (0, 12): 0}, gencost=[[1, 0, 0, 3, 0, 0, 10, 900, 20, 901]] * 2)
    for keys, message in (({"model": "ac"}, "v_max_pu must be positive"), (COST, "not convex")):
        with pytest.raises(InputError, match=message):
            study_of(tmp_path, case, **keys)
    assert "only a DC study of curtailment" in check_file(str(tmp_path / case), {})["notes"][0]


@pytest.mark.parametrize(("mvar", "shed_mw"), [(65, 130 - 90 / 0.9), (-65, 130 - 45 / 0.6)])
def test_a_capability_curve_is_held_on_both_sides(tmp_path, mvar, shed_mw):
    """The unit gives at most 90 - 0.4 P MVAr, and takes at most 45 - 0.1 P. The town's Q is half its P."""
    gen = [[1, 0, 0, 90, -45, 1, 100, 1, 200, 0, 0, 200, -45, 90, -25, 10]]
    case = matpower_case(tmp_path, gen=gen, gencost=[], bus={(1, 3): mvar}, branch={(0, 3): 1e-5, (0, 5): 0})
    assert optimum(study_of(tmp_path, case, model="ac")) == pytest.approx(shed_mw, abs=0.01)


def test_a_flat_capability_curve_holds_and_an_empty_one_is_refused(tmp_path):
    def study(mvar):
        gen = [[1, 0, 0, 90, -45, 1, 100, 1, 200, 0, 0, 200, *[-mvar, mvar] * 2]]
        case = matpower_case(tmp_path, gen=gen, gencost=[], bus={(1, 3): 65}, branch={(0, 3): 1e-5, (0, 5): 0})
        return study_of(tmp_path, case, model="ac")

    assert optimum(study(30)) == pytest.approx(130 - 2 * 30, abs=0.01)
    with pytest.raises(InputError, match="gen row 1: its capability curve leaves no reactive range"):
        study(0)


@pytest.mark.parametrize(
    ("version", "more_columns", "shed_mw"),
    [("'1'", [], 30), ("'1'", [-1, 0], 30), ("", [-1, 0], 30), ("'2'", [-1, 0], 75.09), ("", [], 75.09)],
)
def test_only_version_2_has_angle_limits(tmp_path, version, more_columns, shed_mw):
    """One degree lets 34.91 MW through. In version 1, these columns are the flows of a solved case."""
    stated = f"mpc.version = {version};" if version else ""
    case = matpower_case(tmp_path, stated, branch=[[*LINE[:11], -1, 1, *more_columns]])
    assert optimum(study_of(tmp_path, case)) == pytest.approx(shed_mw, abs=0.01)


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize(
    "link", [{"type": "circuit", "x_pu": 0.01, "rating_mva": 40}, {"type": "dc-line", "rating_mw": 40}]
)
def test_an_option_reaches_a_bus_that_has_no_line_yet(tmp_path, no_report, model, link):
    case = matpower_case(tmp_path, bus=BUSES, branch=[[*LINE[:5], 0, *LINE[6:]]] * 2)
    keys = {"model": model, "security__contingencies": [1], "game__method": "exact"}
    study = study_of(tmp_path, case, options=[{"name": "spur", "from_bus": 1, "to_bus": 3} | link], **keys)
    assert optimum(study) == pytest.approx(len(study.states) * 45, abs=0.01)
    assert run(study, tmp_path / "out", workers=0).shapley.values == pytest.approx([2 * 40], abs=0.01)


def test_a_closed_switch_joins_two_buses_and_both_names_still_work(tmp_path):
    fields = {"bus": BUSES, "branch": [LINE, [1, 3, *LINE[2:5], 60, *LINE[6:]]]}
    opened, closed = (
        study_of(
            tmp_path,
            matpower_case(tmp_path, **fields, switch=[[3, 2, 0, 0, state, 199, 1]]),
            security__contingencies=[[1, 3]] * state,
        )
        for state in (0, 1)
    )
    assert (optimum(opened), optimum(closed)) == pytest.approx([30, sum(175 - 20 - mw for mw in (120, 80, 60))])


def test_load_that_an_open_branch_cuts_off_is_noted_and_load_without_any_path_is_refused(tmp_path):
    study = study_of(tmp_path, matpower_case(tmp_path, bus=BUSES, branch=[LINE, [1, 3, *LINE[2:10], 0, 0, 0]]))
    assert (optimum(study), "bus 3 (45 MW)" in notes_of(study)) == (pytest.approx(30), True)
    with pytest.raises(InputError, match="bus '3': its load has no path"):
        study_of(tmp_path, matpower_case(tmp_path, bus=BUSES))


def test_least_outputs_above_the_load_are_refused_with_both_figures(tmp_path):
    case = matpower_case(tmp_path, gen={(0, 9): 140})
    write_tables(tmp_path, scenarios={"load_factor": [1, 0.4]})
    with pytest.raises(InputError, match="add up to 140 MW, and the whole load is 130 MW in the heaviest"):
        study_of(tmp_path, case, scenarios__table="scenarios.csv")


def test_a_line_that_creates_energy_is_noted(tmp_path):
    study = study_of(tmp_path, matpower_case(tmp_path, dcline=dc_line(2, 1, -20, 20, loss_share=0.1)))
    assert "can create energy, as they do in the file's own tool: dc-line-1" in notes_of(study)


def test_matpowers_table_of_changes_gives_outages(tmp_path):
    case, table = matpower_case(tmp_path, branch=[LINE, LINE, [*LINE[:10], 0, 0, 0]]), tmp_path / "contab.m"
    text = (
        "function chgtab = contab\ndefine_constants;\nchgtab = [\n1 0.01 CT_TBRCH 2 BR_STATUS CT_REP 0;\n"
        "1 0.01 CT_TGEN 2 GEN_STATUS CT_REP 0;\n2 0 CT_TBRCH 3 BR_STATUS CT_REP 0;\n%s];\n"
    )
    table.write_text(text % "")
    study = study_of(tmp_path, case, security__outage_table="contab.m")
    assert (optimum(study), study.outages[0].weight, "already: branch-3" in notes_of(study)) == (
        pytest.approx(50),
        0.01,
        True,
    )
    table.write_text(text % "3 0 CT_TBRCH 1 RATE_A CT_REL 0.5;\n4 0 CT_TBRCH 9 BR_STATUS CT_REP 0;\n")
    with pytest.raises(
        InputError, match=r"row 4: only a change that sets the status(.|\n)*row 5: the network has no branch in row 9"
    ):
        study_of(tmp_path, case, security__outage_table="contab.m")


def test_ne_branch_gives_candidate_circuits(tmp_path, no_report):
    offers = (
        "mpc.ne_branch = [\n1 2 0 0.05 0 80 0 0 0 0 1 -30 30 7e6;\n"
        "2 1 0 0.05 0 80 0 0 0 0 1 -30 30 5e6;\n1 2 0 0.05 0 80 0 0 0 0 0 0 0 1];"
    )
    matpower_case(tmp_path, offers)
    (study := tmp_path / "plan.toml").write_text(
        'kind = "multi-stage"\nnetwork.source = "case.m"\noption_table = "case.m"\nschedule.redispatch = false\n'
    )
    assert run(study, tmp_path / "out", workers=0).total_cost.values == pytest.approx([5e6])
    matpower_case(tmp_path, offers.replace("0 1 -30 30 7e6", "9 1 -30 30 7e6"))
    assert "ne_branch row 1: a candidate cannot have a phase shift" in faults_of(study)


def test_a_price_table_replaces_prices_by_name(tmp_path):
    (tmp_path / "prices.csv").write_text("Generator;Cost per MWh\ngenerator-2;5,5\n")
    study = study_of(tmp_path, matpower_case(tmp_path), network__price_table="prices.csv", **COST)
    assert optimum(study) == pytest.approx(80 * 12 + 20 * 5.5 + 30 * 1000)
    with pytest.raises(InputError, match="these generators have no price: generator-1"):
        study_of(tmp_path, matpower_case(tmp_path, gencost=[]), network__price_table="prices.csv", **COST)
