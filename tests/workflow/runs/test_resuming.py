"""After any change that a resume allows, every variable and every table equals a fresh run's."""

import random
import shutil

import pytest

from gridworth.cases.examples import copy_example
from gridworth.workflow import load_study, open_results, run
from gridworth.workflow.kinds import KINDS, kind_of
from gridworth.workflow.report.files import game_tables
from gridworth.workflow.report.summary import kind_tables, summarise
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import flexibility, long, reinforcement

ROWS_OF_THE_LOG = ("solve", "part_solve")
"""They count solves in the order of arrival, which even two fresh runs do not share."""
GAMES = [
    {},
    {"method": "plan"},
    {"method": "screen"},
    {"method": "screen", "keep": 2},
    {"method": "sampled", "budget": 24},
]
PROFILES = {"table": "profiles.csv", "load": "load"}
OUTAGES = {"security.outage_table": ["outages.csv", "moved/outages.csv"]}
COMMON = {
    "currency": ["EUR", "GBP"],
    "network.source": ["network", "moved/network"],
    "network.price_table": ["prices.csv", "moved/prices.csv"],
    "solve.time_limit_s": [600, 900],
}
OVER_TIME = COMMON | {"profiles.table": ["profiles.csv", "moved/profiles.csv"]}
LOCAL_SEARCH = {"solve.polish": [False, True], "solve.multistart": [False, True], "solve.relaxation": [False, True]}
OPTIONS = [reinforcement("A", "a", "c", 20), reinforcement("B", "b", "c", 20)]
STORE = {"name": "S", "type": "storage", "bus": "c", "power_mw": 10, "energy_mwh": 20}


def futures(*probabilities):
    return [{"name": f"s{at}", "load_scale": 1 - at / 5, "probability": each} for at, each in enumerate(probabilities)]


def costed(cost, reference):
    return [each | {"capital_cost": cost, "in_reference": each["name"] in reference} for each in OPTIONS]


def study_years(first, last):
    return [{"year": first}, {"year": last, "load_scale": 0.8}]


def dated(*years):
    return [each | {"capital_cost": 1e6, "commissioning_year": year} for each, year in zip(OPTIONS, years, strict=True)]


STUDIES = {
    "appraisal over the years": (
        {"kind": "appraisal", "profiles": PROFILES, "network": {"source": "network", "price_table": "prices.csv"}},
        {
            "study_years": [study_years(2030, 2040), study_years(2032, 2036)],
            "options": [dated(2030, 2035), dated(2038, 2031)],
            "hourly": [{}, {"coalitions": {"first": ["A"]}}, {"keep": False}],
            "ac_check": [{"power_factor": 0.95, "hours": 1}, {"power_factor": 0.9}, None],
        },
    ),
    "appraisal": (
        {"kind": "appraisal", "profiles": PROFILES},
        OVER_TIME
        | OUTAGES
        | {
            "game": GAMES,
            "scenarios": [futures(0.5, 0.5), futures(0.9, 0.1), futures(0.0, 1.0)],
            "economics": [{"discount_rate": 0.05, "years": 10}, {"discount_rate": 0.1, "years": 2}],
            "options": [costed(1e6, ""), costed(5e6, "A"), costed(0, "AB")],
            "option_table": ["options.csv", "dear-options.csv"],
        },
    ),
    "investment": (
        {"kind": "investment", "model": "dc", "objective": "cost", "options": [*OPTIONS, flexibility("F", "c", 10)]},
        COMMON
        | OUTAGES
        | {
            "game": GAMES,
            "metric": ["objective", "worst-bus", "worst-state"],
            "scenarios.table": ["scenarios.csv", "moved/scenarios.csv"],
            "security.unsecurable": ["stop", "skip"],
        },
    ),
    "investment over a year": (
        {"kind": "investment", "model": "dc", "objective": "cost", "profiles": PROFILES},
        OVER_TIME
        | {"options": [costed(1e6, ""), costed(5e6, "")], "option_table": ["options.csv", "moved/options.csv"]},
    ),
    "investment in AC": (
        {"kind": "investment", "objective": "cost", "options": OPTIONS, "security": {"contingencies": "none"}},
        COMMON | LOCAL_SEARCH | {"game": GAMES[:3]},
    ),
    "redispatch": (
        {"kind": "redispatch", "model": "both", "congestion": {"players": [2, 3]}},
        COMMON | LOCAL_SEARCH | {"game": GAMES, "operators": [{}, {"table": "operators.csv"}]},
    ),
    "redispatch of a year": (
        {"kind": "redispatch", "model": "dc", "profiles": PROFILES, "congestion": {"players": [1, 2, 3]}},
        OVER_TIME | OUTAGES | {"game": GAMES[:3] + GAMES[4:], "operators": [{}, {"table": "operators.csv"}]},
    ),
    "redispatch with a store": (
        {"kind": "redispatch", "model": "dc", "profiles": PROFILES, "options": [STORE]},
        OVER_TIME | {"congestion.compared_stores": [[], ["S"]]},
    ),
    "multi-stage": (
        {
            "kind": "multi-stage",
            "snapshots": {"count": 3},
            "security": {"contingencies": "none"},
            "stages": [{"year": 2030}, {"year": 2035, "load_scale": 1.1}],
            "profiles": PROFILES,
        },
        OVER_TIME
        | {
            "game": [{}, {"players": "groups"}, {"players": "technologies"}],
            "compare": [["no-redispatch", "myopic"], [], ["myopic"]],
            "stop_after": [None, "pool", "snapshots", "reduction"],
            "groups": [{"G": ["a-c"]}, {"G": ["a-b", "b-c"]}],
            "option_table": ["candidates.csv", "moved/candidates.csv"],
            "schedule.table": ["schedule.csv", "moved/schedule.csv"],
        },
    ),
    "scenario-tree": (
        {
            "kind": "scenario-tree",
            "epoch_years": 5,
            "profiles": PROFILES,
            "nodes": [
                {"name": "now"},
                {"name": "high", "parent": "now", "probability": 0.4, "load_scale": 1.1},
                {"name": "low", "parent": "now", "probability": 0.6, "load_scale": 0.5},
            ],
            "security": {"contingencies": "none"},
            "options": [
                {"name": "up", "type": "reinforcement", "corridor": ["a", "c"], "max_mva": 30, "cost_per_year": 1e6},
                {"name": "turn", "type": "phase-shifter", "corridor": ["a", "b"], "cost_per_year": 2e5},
            ],
        },
        OVER_TIME
        | {
            "game": [{}, {"players": "options"}, {"players": "technologies", "method": "plan"}],
            "compare": [["inflexible", "cvar"], ["cvar"], [], ["deterministic", "fixed-root"]],
            "cvar_share": [0.2, 0.9],
            "solve.gap": [1e-8, 1e-9],
        },
    ),
    "tso-dso": (
        "tso-dso-small.toml",
        {
            "currency": COMMON["currency"],
            "game": [{}, {"players": "feeders", "method": "plan"}],
            "cases": [["no-batteries", "tso-led"], ["tso-led"], ["microgrids-alone", "tso-led"]],
            "products": [["capacity"], ["baseline"]],
            "network.source": ["tso-dso-small-network", "moved/tso-dso-small-network"],
            "profiles.table": ["tso-dso-small-profiles.csv", "moved/tso-dso-small-profiles.csv"],
            "solve.time_limit_s": COMMON["solve.time_limit_s"],
        },
    ),
}
"""Each study's fixed keys, and the values of its free ones."""
UNCHANGED = {
    "multi-stage": {"options", "security.outage_table"},
    "tso-dso": {
        "groups",
        "network.price_table",
        "opentepes.feeder_loads",
        "options",
        "option_table",
        "security.outage_table",
    },
}
"""Keys that this study has no use for, and the projects of a plan, whose every term is in its fingerprint."""


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Cheap power at a and b, and a town at c with a dear unit."""
    folder = tmp_path_factory.mktemp("inputs")
    write_tables(
        folder / "network",
        buses={"name": list("abc"), "load_mw": [0, 20, 150], "base_kv": 220},
        branches={
            "from_bus": list("aab"),
            "to_bus": list("bcc"),
            "r_pu": 0.01,
            "x_pu": [0.1, 0.12, 0.09],
            "rating_mva": [40, 60, 70],
        },
        generators={
            "name": ["A", "B", "C"],
            "bus": list("abc"),
            "p_max_mw": [200, 100, 90],
            "q_min_mvar": -90,
            "q_max_mvar": 90,
        },
    )
    extra = {"name": ["C"], "type": "reinforcement", "from_bus": "a", "to_bus": "b", "max_mva": 15}
    write_tables(
        folder,
        profiles={"load": [1.0, 0.7]},
        prices={"name": ["A", "B", "C"], "cost_per_mwh": [10, 25, 80]},
        outages={"name": ["a-b"], "from_bus": "a", "to_bus": "b"},
        scenarios={"probability": [0.75, 0.25], "load_factor": [1.0, 1.2]},
        operators={"bus": list("abc"), "operator": ["West", "West", "East"]},
        candidates={
            "name": ["a-b", "a-c", "b-c"],
            "from_bus": list("aab"),
            "to_bus": list("bcc"),
            "x_pu": 0.03,
            "type": "circuit",
            "rating_mva": 200,
            "capital_cost": [2e6, 3e6, 4e6],
        },
        schedule={"stage": [2030, 2030, 2035, 2035], "step": [1, 2, 1, 2], "A": [170, 119, 187, 130.9], "B": 0, "C": 0},
        **{"options": extra | {"capital_cost": 1e5}, "dear-options": extra | {"capital_cost": 9e6}},
    )
    copy_example("tso-dso-small", folder)
    shutil.copytree(folder, folder / "moved")
    return folder


def study_of(name, choice):
    fixed, free = STUDIES[name]
    return load_study(fixed, {key: value for key in free if (value := free[key][choice.get(key, 0)]) is not None})


def everything_in(folder):
    """By name: each variable's values and attributes, each table's cells, and what is said of them."""
    results, found = read_results(folder), {}
    for group in ("", *sorted(results.attributes.get("groups", ()))):
        stored = open_results(folder, group or None).load()
        found[f"{group} game"] = [stored.attrs.get(key) for key in ("game", "complete", "notes", "study", "problem")]
        for name in stored.variables.keys() - {*ROWS_OF_THE_LOG}:
            found[f"{group}/{name}"] = [stored[name].dims, stored[name].attrs, stored[name].values.tolist()]
    summaries = {name: summarise(name, game) for name, game in results.games.items()}
    for table in (*kind_tables(results, kind_of(results)), *game_tables(results, summaries)):
        found[f"table {table.name}"] = [table.header, table.rows]
    return found


def differences(ours, theirs, place=""):
    if isinstance(ours, dict) and isinstance(theirs, dict):
        pairs = {key: (ours.get(key, "absent"), theirs.get(key, "absent")) for key in ours | theirs}
    elif isinstance(ours, list | tuple) and isinstance(theirs, list | tuple) and len(ours) == len(theirs):
        pairs = dict(enumerate(zip(ours, theirs, strict=True)))
    else:
        is_same = ours == (
            pytest.approx(theirs, rel=1e-6, abs=1e-5, nan_ok=True) if isinstance(theirs, float) else theirs
        )
        return [] if is_same else [f"{place}: {str(ours)[:80]} for {str(theirs)[:80]}"]
    return [
        line for key, pair in pairs.items() for line in differences(*pair, f"{place} {key}")[: None if not place else 1]
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("error:some solves failed")
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 12))])
@pytest.mark.parametrize("name", [long(name) if name == "investment in AC" else name for name in STUDIES])
def test_a_resumed_run_equals_a_fresh_one(inputs, tmp_path, monkeypatch, no_report, name, seed):
    """The quick case changes every key but [game] at once, which would begin the arrays anew."""
    monkeypatch.chdir(inputs)
    free, chance = STUDIES[name][1], random.Random(f"{name} {seed}")
    choice = {key: chance.randrange(len(values)) for key, values in free.items()} if seed else {}
    run(study_of(name, choice), tmp_path / "resumed", workers=0)
    for turn in range(3 if seed else 1):
        changed = [key for key in free if (chance.random() < 0.4 if seed else key != "game")]
        choice |= {key: (choice.get(key, 0) + chance.randrange(1, len(free[key]))) % len(free[key]) for key in changed}
        for folder in ("resumed", f"fresh {turn}"):
            run(study_of(name, choice), tmp_path / folder, workers=0)
        assert differences(everything_in(tmp_path / "resumed"), everything_in(tmp_path / f"fresh {turn}")) == [], (
            changed
        )


def test_every_free_key_of_every_kind_is_changed(inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    studies = {name: study_of(name, {}) for name in STUDIES}
    assert {study.settings.kind for study in studies.values()} == set(KINDS)
    for study in studies.values():
        kind = study.settings.kind.replace("scenario-tree", "multi-stage")  # they are one model
        changed = {key for name, other in studies.items() if type(other) is type(study) for key in STUDIES[name][1]}
        sections = {key.partition(".")[0] for key in changed}
        unchanged = set(study.FREE_KEYS) - changed - sections - set(study.settings.UNUSED)
        unchanged -= {"network.substations", "zones.table"}  # they make buses, which are whole in the fingerprint
        assert unchanged <= UNCHANGED.get(kind, set()), kind
