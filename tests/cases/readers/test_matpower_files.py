"""MATPOWER cases as they really are."""

import csv
import json

import numpy as np
import pytest
import scipy.io

from gridworth.cases.readers import matpower as collections
from gridworth.cases.readers import read_network
from gridworth.cases.readers.matlab import read_case_script
from gridworth.workflow import InputError, load_study
from gridworth.workflow.check import check_file

from mutations import fuzz
from support import CASE, case_study, faults_of, gridworth

WRITTEN_AS = {
    "CRLF and Latin-1": lambda text: ("% Réseau d'essai\n" + text).replace("\n", "\r\n").encode("latin-1"),
    "commas": lambda text: text.replace(" 0 ", ", 0, "),
    "no semicolons": lambda text: text.replace(";", ""),
    "one line a matrix": lambda text: text.replace(";\n", "; "),
    "continuations": lambda text: text.replace(" 230 ", " ... base voltage\n 230 "),
    "comments with brackets": lambda text: text.replace("0.9;", "0.9; % it's [odd; 'here"),
    "a block comment": lambda text: text + "%{\nmpc.bus(:, 3) = 0;\n%}\n",
    "name cell arrays": lambda text: text + "mpc.bus_name = {\n 'St John''s; 50% }';\n 'b]';\n};\n",
    "extra columns": lambda text: text.replace("0.9;", "0.9 31.2 0 0 0;"),
    "arithmetic": lambda text: text.replace("= 100;", "= 300/3;").replace(" 150 30 ", " 2^2*25 + 50 sqrt(900) "),
    "another name": lambda text: text.replace("mpc", "grid") + "end\n",
    "version 1": lambda text: text.replace("mpc =", "[baseMVA, bus, gen, branch, areas, gencost] =").replace(
        "mpc.", ""
    ),
    "kW, converted below": lambda text: (
        text.replace(" 150 30 ", " 150e3 30e3 ").replace(" 100 20 ", " 100e3 20e3 ")
        + "define_constants;\nk = 1e3;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) / k;\n"
    ),
    "a branch not taken": lambda text: text + "fix = 0;\nif fix\n mpc = other(mpc);\nelse\n disp('kept');\nend\n",
}


@pytest.mark.parametrize("form", WRITTEN_AS)
def test_every_way_of_writing_a_case_reads_alike(tmp_path, form):
    clean = load_study(case_study(tmp_path, CASE)).fingerprint()
    assert load_study(case_study(tmp_path, WRITTEN_AS[form](CASE))).fingerprint() == clean


@pytest.mark.parametrize("as_structure", [True, False])
def test_mat_files(tmp_path, as_structure):
    study = case_study(tmp_path, CASE)
    fields = read_case_script(CASE, "case", ("baseMVA", "bus", "gen", "branch", "gencost")).matrices | {"version": "2"}
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": fields} if as_structure else fields)
    assert load_study(study, {"network.source": "case.mat"}).fingerprint() == load_study(study).fingerprint()
    (tmp_path / "case.mat").write_bytes(b"MATLAB" * 40)
    assert "cannot be read as a MAT file" in faults_of(study, {"network.source": "case.mat"})


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(:, 3) = rand(3, 1);",
        "mpc.branch(2, :) = [];",
        "mpc.bus(9, 3) = 1;",
        "system('touch ran');",
        "for k = 1:3, mpc.bus(k, 3) = 0; end",
        "mpc.baseMVA = " + "(" * 5000 + "1" + ")" * 5000,
        "mpc.bus = 1:1e12;",
        "mpc.baseMVA *= 2;",
    ],
    ids=lambda statement: statement[:25],
)
def test_any_other_statement_is_refused_with_its_line(tmp_path, statement):
    line = CASE.count("\n") + 1
    assert f"case.m, line {line}: cannot interpret" in faults_of(case_study(tmp_path, CASE + statement))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 2 100 20 0 0", "2 2 100 20 0", "line 6: cannot interpret"),
        ("1 2 0.01 0.1", "1 2 0 0", "branch row 1: branch 'branch-1': its impedance is zero"),
        ("1 2 0.01 0.1", "1 9 0.01 0.1", "branch row 1: to_bus '9' does not exist"),
        ("1 400 0;", "1 400 500;", "gen row 1: generator 'generator-1': the limits are the wrong way round"),
        (
            "1.1 0.9;\n]",
            "1.1 0.9;\n4 1 5 0 0 0 1 1 0 230 1 1.1 0.9;\n]",
            "bus '4': its load has no path to a generator",
        ),
        (
            "2 0 0 2 10 0 0 0 0 0",
            "1 0 0 3 0 0 100 3000 400 4000",
            "'generator-1': the piecewise-linear cost is not convex",
        ),
        ("2 0 0 2 10 0 0 0 0 0;\n", "", "mpc.gencost has 1 rows for 2 generators"),
        ("mpc.gencost", "mpc.unused", "no generator has a cost"),
        ("mpc.branch", "mpc.branches", "mpc.branch is missing"),
        ("mpc.version", "mpc.A = sparse(1, 9);\nmpc.version", "own constraints (mpc.A)"),
    ],
)
def test_a_bad_case_names_the_element(tmp_path, old, new, message):
    assert old in CASE
    assert message in faults_of(case_study(tmp_path, CASE.replace(old, new)))


def test_angle_limits_ratings_and_taps_follow_matpower(tmp_path):
    edits = "mpc.branch(:, [12 13]) = [0 0; -360 360; 0 20];\nmpc.branch(1, 6) = 0;\nmpc.branch(2, 8) = 140;"
    study = case_study(tmp_path, CASE + edits)
    branches = load_study(study).network.branches
    assert branches.angle_min_deg.tolist() == [-np.inf, -np.inf, 0]
    assert branches.angle_max_deg.tolist() == [np.inf, np.inf, 20]
    assert (branches.tap.tolist(), branches.emergency_rating_mva[1]) == ([1, 1, 1], 140)
    assert json.loads(gridworth("check", tmp_path / "case.m", "--json").stdout)["unlimited_branches"] == 1


def test_ratings_and_loads_are_edited_in_the_study(tmp_path):
    edits = {"network.rating_mva": 50, "network.rating_scale": 2, "network.ratings.3": 7, "network.load_scale": 0.5}
    network = load_study(case_study(tmp_path, CASE + "mpc.branch(1, 11) = 0;"), edits).network
    assert (network.branches.row.tolist(), network.branches.rating_mva.tolist()) == ([2, 3], [100, 7])
    assert (network.buses.load_mw.sum(), network.buses.load_mvar.sum()) == (125, 25)


@pytest.mark.slow
def test_a_damaged_case_gives_a_network_or_an_input_error(tmp_path):
    script = (
        "define_constants;\nk = sin(acos(0.8));\nif k\n mpc.bus(1:end, [PD QD]) = mpc.bus(:, [3 4]) * k;\nend\n"
        "mpc.dcline = [\n1 3 1 0 0 0 0 1 1 -9 9 -9 9 -9 9 1 0.01;\n];\nmpc.switch = [\n2 3 0 0 1 900 1;\n];\n"
    )
    path = tmp_path / "case.m"
    fuzz(path, CASE + script, lambda: check_file(str(path), {}), range(120))


@pytest.mark.parametrize(
    "statements",
    [
        "a = 1:1e6;\n" + "a = a + 1;\n" * 500,
        "a = 1;\n" + "a = [a a; a a];\n" * 30,
        "a = 1:3e3;\nb = a(a * 0 + 1, :);",
        "a = 1:5e5;\n" + "a(:, :) = 0;\n" * 500,
    ],
    ids=["sums", "doubling", "indexing", "filling"],
)
def test_a_small_case_cannot_ask_for_much_time_or_memory(statements):
    with pytest.raises(InputError, match=r"line \d+: .*far more numbers"):
        read_case_script(statements, "case.m", ("bus",))


def test_a_range_ends_at_or_before_its_bound():
    assert read_case_script("mpc.bus = [1:2.5 4:3];", "case.m", ("bus",)).matrices["bus"].tolist() == [[1, 2]]


@pytest.mark.long
def test_every_reference_file_reads_to_its_totals(shared):
    with (shared / "reference/matpower-files.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 70
    for row in rows:
        source = f"matpower:{row['case']}"
        summary, branches = check_file(source, {}), read_network(source, shared).branches
        found = [summary[key] for key in ("buses", "branches", "load_mw", "load_mvar")]
        wanted = [float(row[key]) for key in ("buses", "branches_in_service", "load_mw", "load_mvar")]
        assert found == pytest.approx(wanted, abs=1e-6), source
        assert branches.x_pu[branches.in_service].sum() == pytest.approx(float(row["sum_of_x_pu"]), abs=1e-7), source


def test_a_collection_says_how_to_install_it_and_suggests_names(monkeypatch):
    assert "did you mean 'case118_ieee'?" in faults_of("redispatch-118", {"network.source": "pglib:case118"})
    monkeypatch.setitem(collections.COLLECTIONS, "pglib", ("a_package_that_is_not_installed", "", ""))
    assert "pip install '.[cases]'" in faults_of("redispatch-118")
