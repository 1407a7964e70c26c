"""Study years, dates and lifetimes, against a calculation that goes through every year and every order of building."""

import json
from functools import cache
from itertools import combinations
from math import comb

import numpy as np
import pytest

from gridworth.workflow import load_study, open_results, run
from gridworth.workflow.kinds import kind_named
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import accept, faults_of, long, reinforcement

SIZES_MW = [60, 45, 30, 80, 20, 55, 35, 70]
LOADS_MW = [150, 320, 240]
SCENARIOS = [("mild", 0.7, 1.0), ("cold", 0.3, 1.3)]
PROFILE = [1.0, 0.7]
SUFFIXES = {"shapley": "", "pint": "_pint", "toot": "_toot"}


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def write_study(folder, options, years=(), **keys):
    """Each MW that the town imports beyond 100 saves 50 an hour. A study without `years` has the first one's load."""
    write_tables(
        folder / "grid",
        buses={"name": ["plant", "town"], "load_mw": [0, LOADS_MW[0]]},
        branches={"from_bus": ["plant"], "to_bus": ["town"], "x_pu": [0.1], "rating_mva": [100]},
        generators={"bus": ["plant", "town"], "p_max_mw": [900, 900], "cost_per_mwh": [10, 60]},
    )
    write_tables(folder, profiles={"load": PROFILE})
    document = {
        "kind": "appraisal",
        "network": {"source": "grid"},
        "profiles": {"table": "profiles.csv", "load": "load", "block_steps": 2},
        "scenarios": [{"name": name, "probability": share, "load_scale": scale} for name, share, scale in SCENARIOS],
        "study_years": [{"year": year, "load_mw": {"town": mw}} for year, mw in zip(years, LOADS_MW, strict=False)],
        "options": options,
    }
    (folder / "study.toml").write_text("".join(f"{key} = {as_toml(each)}\n" for key, each in (document | keys).items()))
    return folder / "study.toml"


def line(at, **keys):
    return reinforcement(f"p{at}", "plant", "town", SIZES_MW[at], **keys)


def solved(study, overrides=None):
    run(load_study(study, overrides), study.parent / "out", workers=0)
    return results_json(read_results(study.parent / "out"), kind_named("appraisal"))


class Plan:
    """Random dates, costs and rules, and their values by brute force. It shares no code with gridworth."""

    def __init__(self, seed, count, year_count):
        chance = np.random.default_rng(seed)
        self.players, self.years = range(count), (2028 + np.cumsum(chance.integers(1, 9, year_count))).tolist()
        self.start, self.life = chance.integers(2026, 2052, count).tolist(), chance.integers(1, 40, count).tolist()
        self.capital, self.upkeep = chance.uniform(0, 1.5e8, count).tolist(), chance.uniform(0, 3e6, count).tolist()
        self.capital[0], self.origin = 0.0, min(self.years or self.start)
        self.rate, self.payment = [0.04, 0.0, 0.09][seed % 3], ["year-end", "year-start"][seed // 2 % 2]
        first, *_, rival, last = np.argsort(self.start).tolist()
        self.requires, self.excludes = ([(last, first)], [(rival, first)]) if seed % 2 else ([], [])
        self.saving = cache(self.saving)

    def write(self, folder, **keys):
        options = [
            line(at, commissioning_year=self.start[at], lifetime_years=self.life[at])
            | ({"capital_cost": self.capital[at], "upkeep_per_year": self.upkeep[at]} if at else {})
            for at in self.players
        ]
        options[0]["cost_per_year"] = self.upkeep[0]
        for key in ("requires", "excludes"):
            for own, other in getattr(self, key):
                options[own].setdefault(key, []).append(f"p{other}")
        economics = {"discount_rate": self.rate, "payment": self.payment}
        return write_study(folder, options, self.years, economics=economics, **keys)

    def saving(self, members, year, scenario=None):
        if scenario is None:
            return sum(share * self.saving(members, year, at) for at, (_, share, _) in enumerate(SCENARIOS))
        added_mw, years = sum(SIZES_MW[at] for at in members), self.years or [0]
        imports_mw = np.outer(LOADS_MW[: len(years)], PROFILE) * SCENARIOS[scenario][2] - 100
        return np.interp(year, years, 50 * 8760 * np.clip(imports_mw, 0, added_mw).mean(axis=1))

    def serving(self, year, members, start=None):
        return frozenset(at for at in members if 0 <= year - (start or self.start)[at] < self.life[at])

    def due(self, year):
        return (1 + self.rate) ** (self.origin - year - (self.payment == "year-end"))

    def cost(self, at, start):
        upkeep = self.upkeep[at] * sum(map(self.due, range(start, start + self.life[at])))
        return upkeep + self.capital[at] * (1 + self.rate) ** (self.origin - start)

    def share(self, measure, at, year, fleet):
        if at not in fleet:
            return 0.0
        sizes = {"shapley": range(len(fleet)), "pint": [0], "toot": [len(fleet) - 1]}[measure]
        return sum(
            (self.saving(others | {at}, year) - self.saving(others, year)) / comb(len(fleet) - 1, size) / len(sizes)
            for size in sizes
            for others in map(frozenset, combinations(fleet - {at}, size))
        )

    def by_year(self, measure, years):
        fleets = {year: self.serving(year, self.players) for year in years}
        return np.array([[self.share(measure, at, *each) for each in fleets.items()] for at in self.players])

    def npv(self, members, scenario=None, start=None):
        years = range(2026, 2095)
        saved = sum(self.due(year) * self.saving(self.serving(year, members, start), year, scenario) for year in years)
        return saved - sum(self.cost(at, (start or self.start)[at]) for at in members)

    def portfolios(self):
        return [
            own
            for size in range(len(self.players) + 1)
            for own in combinations(self.players, size)
            if all(other in own for one, other in self.requires if one in own)
            and not any(one in own and other in own for one, other in self.excludes)
        ]

    def added_by_start(self, at):
        earliest = max([self.origin, *(self.start[other] for own, other in self.requires if own == at)])
        latest = min([max(self.years + self.start), *(self.start[own] for own, other in self.requires if other == at)])
        without = self.npv(set(self.players) - {at})
        return {
            year: self.npv(self.players, start=[*self.start[:at], year, *self.start[at + 1 :]]) - without
            for year in {*range(earliest, latest + 1), self.start[at]}
        }


def near(expected):
    return pytest.approx(expected, rel=1e-6, abs=100)


def members(names):
    return tuple(int(name[1:]) for name in names)


def assert_agrees(found, plan, measures):
    costs = np.array([plan.cost(at, plan.start[at]) for at in plan.players])
    for measure in measures:
        by_year = plan.by_year(measure, found["year"])
        present = by_year @ [plan.due(year) for year in found["year"]]
        assert np.array(found[f"{measure}_by_year"]) == near(by_year)
        assert found[f"npv{SUFFIXES[measure]}"] == near(present - costs)
        assert found[f"benefit_cost_ratio{SUFFIXES[measure]}"] == pytest.approx(present / costs, abs=1e-5)
        everyone = frozenset(plan.players)
        own = np.array(
            [[plan.share(measure, at, year, everyone) for year in found["study_year"]] for at in plan.players]
        )
        assert np.array(found[f"{measure}_by_study_year"]) == near(own)
        assert found[measure] == near(own.mean(axis=1))
    for at, (year, npv) in enumerate(
        zip(found["best_commissioning_year"], found["best_commissioning_npv"], strict=True)
    ):
        added = plan.added_by_start(at)
        assert npv == near(best := max(added.values()))
        assert added[year] == near(best) if best > 0 else year is None


@pytest.mark.slow
@pytest.mark.parametrize(("year_count", "seeds"), [(3, [1, 2]), (0, [4]), long(2, range(12)), long(1, range(3))])
def test_any_dates_costs_and_rates_agree_with_brute_force_and_need_no_new_solve(tmp_path, no_report, year_count, seeds):
    solves = set()
    for seed in seeds:
        plan = Plan(seed, 4, year_count)
        found = solved(plan.write(tmp_path))
        solves.add((found["part_solves"], found["solver_seconds"]))
        assert_agrees(found, plan, SUFFIXES)
        assert np.sum(found["npv_by_year"], axis=1) == near(found["npv"])
        assert sum(found["npv"]) == near(plan.npv(plan.players))
        npv = {own: np.array([plan.npv(own, at) for at in range(len(SCENARIOS))]) for own in plan.portfolios()}
        regret = {own: (np.max(list(npv.values()), axis=0) - each).max() for own, each in npv.items()}
        assert found["best_portfolio_npv"] == near(max(map(plan.npv, npv)))
        assert found["best_portfolio_npv"] == near(plan.npv(members(found["best_portfolio"])))
        assert regret[members(found["least_regret_portfolio"])] == near(min(regret.values()))
        assert any("Not every combination" in each for each in found["answer"]) == bool(plan.requires)
    assert len(solves) == 1
    stored = open_results(tmp_path / "out")
    assert stored.study_year.values.tolist() == (plan.years or [plan.origin])
    assert stored.shapley_by_year.sel(year=2040).values == near(plan.by_year("shapley", [2040])[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("year_count", "seeds"), [(2, [1]), long(0, range(6)), long(2, range(6))])
def test_a_sampled_game_gives_estimates_with_honest_errors_and_all_else_exactly(tmp_path, no_report, year_count, seeds):
    misses, keys = [], {} if year_count else {"scenarios": []}
    for seed in seeds:
        plan = Plan(seed, 8, year_count)
        plan.start, plan.life = [2030 + 4 * (at > 5) for at in plan.players], [20] + [30] * 7
        plan.origin, plan.requires = min(plan.years or plan.start), [(7, 1)] * (seed % 2)
        plan.excludes = [(3, 1), (3, 0)] * (seed % 2)
        if not year_count:  # one part, with one sample for the whole game
            plan.saving = lambda own, year, _=None, saving=plan.saving: saving(own, year, 0)
        found = solved(plan.write(tmp_path, game={"method": "sampled", "budget": 64, "seed": seed}, **keys))
        assert_agrees(found, plan, ["pint", "toot"])
        assert sum(found["npv"]) == near(plan.npv(plan.players))
        assert np.mean(found["shapley_by_study_year"], axis=1) == near(found["shapley"])
        exact = plan.by_year("shapley", found["year"]) @ [plan.due(year) for year in found["year"]]
        exact -= [plan.cost(at, plan.start[at]) for at in plan.players]
        misses += (np.abs(found["npv"] - exact) / found["npv_stderr"]).tolist()
        assert members(found["best_portfolio"]) in plan.portfolios()
        assert found["best_portfolio_npv"] == near(plan.npv(members(found["best_portfolio"])))
        assert found["best_portfolio_npv"] >= 0.98 * max(map(plan.npv, plan.portfolios())) - 100
        assert found["best_portfolio_is_proved"] is False
    print(
        f"within two standard errors: {np.mean(np.array(misses) < 2):.0%} of {len(misses)}, at most {max(misses):.1f}"
    )
    assert np.mean(np.array(misses) < 2) >= 0.85
    assert np.mean(misses) > 0.2


@pytest.mark.long
def test_a_screening_has_the_other_two_measures_and_its_kept_game_all_three(tmp_path, no_report):
    plan = Plan(1, 4, 2)
    found = solved(plan.write(tmp_path, game={"method": "screen"}))
    assert_agrees(found, plan, ["pint", "toot"])
    assert found["npv"] == [None] * 4
    found = solved(plan.write(tmp_path, game={"method": "screen", "keep": 2}))
    assert sum(found["npv"]) == near(plan.npv(members(found["players"])))
    assert members(found["best_portfolio"]) in plan.portfolios()


def test_congestion_and_costs_are_means_of_the_study_years_and_say_so(tmp_path, no_report):
    found = solved(write_study(tmp_path, [], [2030, 2040], scenarios=[]))
    cost = [8760 * (1000 + 60 * (0.85 * mw - 100)) for mw in LOADS_MW[:2]]
    assert (found["empty_by_study_year"], found["empty"]) == (near(cost), near(np.mean(cost)))
    assert found["tables"]["congestion"][0]["at its limit without the projects (h a year)"] == pytest.approx(8760)
    assert "means of the study years" in found["answer"][1]


@pytest.mark.parametrize(
    ("options", "keys", "cause"),
    [
        ([line(0, commissioning_year=2035), line(1)], {"groups": {"both": ["p0", "p1"]}}, "groups.both: its options"),
        ([line(0, lifetime_years=30), line(1)], {"groups": {"both": ["p0", "p1"]}}, "need the same commissioning_year"),
        ([line(0, commissioning_year=35)], {}, "option 'p0': commissioning_year: 35 is over 200 years from 2030"),
        ([line(0, requires="p1"), line(1, commissioning_year=2035)], {}, "requires 'p1', which comes in 2035"),
    ],
)
def test_dates_that_cannot_hold_are_refused(tmp_path, options, keys, cause):
    assert cause in faults_of(write_study(tmp_path, options, [2030, 2040], **keys))


@pytest.mark.long
def test_the_reference_study(shared):
    accept(shared, [shared / "studies/benefits/two-study-years/two-study-years.toml"], "--workers", "0")
