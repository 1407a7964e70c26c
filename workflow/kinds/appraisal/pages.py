"""A page for each project: what it is, what its saving is made of, who gains, and in which years and hours."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....cases.arrays import Floats
from ....cases.errors import count_of
from ...formatting import amount
from ...games.sampling import INTERVAL_ERRORS
from ...report.figures.sketches import ZoneMap, bar_list, column_chart
from ...report.summary import Page, Pages, Panel, ranked_players
from ...store.results import GameResults, Results
from .gain_figures import Hours, party_panel, zone_panels
from .inputs import Inputs, stored_inputs
from .over_time import listed, saving_by
from .tables import COSTS, measures_of, verdicts
from .worth import Worth, worth_of
from .years import Years, relations_of
from .zones import Gains, gains_of

MAX_PAGES = 250
"""Each takes up to 25 kB."""
MAX_ZONES_DRAWN = 100
MAX_OPTIONS_TOLD = 8


def pages(results: Results, points: Floats) -> Pages | None:
    if not ((worth := worth_of(results)) and measures_of(worth)):
        return None
    writer, order = _Writer(worth, stored_inputs(results), gains_of(worth), points), ranked_players(worth.main)
    sentences = ["The projects stand in the order of the first table."]
    if len(order) > MAX_PAGES:
        sentences.append(f"The first {MAX_PAGES} have a page, and the tables hold all {len(order):,}.")
    if worth.is_dated:
        sentences.append(
            "A levelised figure counts the projects that serve with it: the same amount in each year of its service "
            f"has the same present value. Its losses and its hours are those among all projects, {writer.when}."
        )
    if worth.main.game.method == "sampled":
        sentences.append("The game is sampled, so every split is an estimate, which may be less sure than its sum.")
    if not writer.gains:
        sentences.append("These results hold no split by zone, party or hour.")
    elif len(writer.gains.zones) > 1:
        sentences.append("On the maps, a zone is the land that lies nearest to its buses and lines.")
    if results.grid and np.isnan(results.grid["coordinates_deg"]).any():
        sentences.append("Not every bus has coordinates, so the layout of the maps is automatic.")
    return Pages(
        "A page for each project",
        " ".join(sentences),
        writer.zone_map.definitions() if writer.zone_map else "",
        [
            Page(worth.main.game.players[at], list(writer.facts(at)), list(writer.panels(at)))
            for at in order[:MAX_PAGES]
        ],
    )


def _capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


@dataclass(frozen=True)
class _MetricYears(Years):
    """The calendar years' games of another metric than the cost. Only an exact game has all that they need."""

    metric: str

    def cost_by_future(self, game: GameResults) -> Floats:
        counts = self.futures.part_count
        return np.add.reduceat(game.solves[self.metric][game.solve_by_cell], np.cumsum(counts) - counts)


@dataclass(frozen=True)
class _Writer:
    """It reads the store once for all pages. `at` is a player's position."""

    worth: Worth
    inputs: Inputs | None
    gains: Gains | None
    points: Floats

    @property
    def when(self) -> str:
        if self.worth.has_study_years:
            return f"as the mean of {listed(list(map(str, self.worth.years.timeline.study_years)))}"
        return "over the year"

    @cached_property
    def zone_map(self) -> ZoneMap | None:
        if not (len(self.points) and (grid := self.worth.results.grid)):
            return None
        ends = np.array(grid["ends"], dtype=np.int64)
        if self.gains and len(self.gains.zones) <= MAX_ZONES_DRAWN:
            return ZoneMap(self.points, ends, self.gains.zone_of_bus, self.gains.zones)
        return ZoneMap(self.points, ends, np.zeros(len(self.points), dtype=np.int64), [""])

    @cached_property
    def _hours(self) -> Hours | None:
        return Hours(self.gains, self.when) if self.gains else None

    @cached_property
    def _savings(self) -> dict[str, Floats]:
        is_sampled = self.worth.main.game.method == "sampled"
        return {
            name: self.worth.saving(name) for name in (*measures_of(self.worth), *(["stderr"] if is_sampled else []))
        }

    @property
    def _levelises(self) -> bool:
        """Whether the split by cost counts the projects' dates."""
        return self.worth.is_dated and self.worth.main.game.method == "exact"

    @cached_property
    def _shares(self) -> dict[str, Floats]:
        """By metric, of those that the store has."""
        main = self.worth.main
        found = {
            name: main.array(f"shapley_{name}") for name in (*COSTS, "co2", "unserved") if main.has(f"shapley_{name}")
        }
        if self._levelises:
            present = {name: _MetricYears(self.worth.results, main, name).present.shapley for name in found}
            found = {name: each / self.worth.years.timeline.service_value for name, each in present.items()}
        return {name: values for name, values in found.items() if not np.isnan(values).any()}

    @cached_property
    def _verdicts(self) -> list[str]:
        return verdicts(self.worth)

    @cached_property
    def _npv_so_far(self) -> Floats:
        return self.worth.years.npv_by_year.cumsum(axis=0)

    @cached_property
    def _currency(self) -> str:
        return self.worth.main.study["currency"]

    def facts(self, at: int) -> Iterator[tuple[str, str]]:
        worth, line, currency = self.worth, self.worth.years.timeline, self._currency
        units, lifetime = worth.main.game.shared.units, count_of(int(line.lifetime[at]), "year")
        yield "What", self._what(at)
        upkeep = f", and {amount(line.upkeep[at], units)} of upkeep" if line.upkeep[at] else ""
        spread = f"Over its {lifetime}, with interest, that is {amount(line.yearly_cost[at], units)}."
        bought = f"{amount(line.capital[at], currency)} of capital{upkeep}. {spread}"
        yield "Cost", bought if line.capital[at] else f"{amount(line.upkeep[at], units)}, and no capital."
        if worth.is_dated:
            first, best = line.commissioning[at], worth.years.best_start[0][at]
            timing = "No commissioning year pays" if np.isnan(best) else f"Its best commissioning year is {best:.0f}"
            yield "In service", f"{first} to {first + line.lifetime[at] - 1}. {timing}, with the others as planned."
        yield "Saving", self._saving(at)
        yield "Does it pay?", self._verdict(at)

    def _what(self, at: int) -> str:
        game = self.worth.main.game
        name, names, relations = game.players[at], list(game.facts["costs"]), relations_of(game)
        options, sentences = self.inputs.options[name] if self.inputs else [], []
        for each in options[:MAX_OPTIONS_TOLD]:
            further = f" ({each.further_keys})" if each.further_keys else ""
            named = f"{each.name}: " if each.name != name else ""
            sentences.append(f"{named}{_capitalised(each.type)}, {each.size}{further}. Site: {each.site}.")
        if len(options) > MAX_OPTIONS_TOLD:
            sentences.append(f"The table of projects has all {len(options):,} of its options.")
        for verb, pairs in (
            ("excludes", np.vstack([relations.exclusive, relations.exclusive[:, ::-1]])),
            ("requires", relations.required),
        ):
            if others := [names[other] for other in np.unique(pairs[pairs[:, 0] == names.index(name), 1])]:
                sentences.append(f"It {verb} {listed(others)}.")
        return " ".join(sentences if options else [f"{_capitalised(game.descriptions[at])}.", *sentences])

    def _saving(self, at: int) -> str:
        savings, units = (
            {name: float(each[at]) for name, each in self._savings.items()},
            self.worth.main.game.shared.units,
        )
        largest = max(map(abs, savings.values()))
        told = {name: amount(value, units, largest) for name, value in savings.items()}
        sentences = [f"It saves {told['pint']} if built alone, and {told['toot']} if built last."]
        if "stderr" in savings:
            reach = amount(INTERVAL_ERRORS * savings["stderr"], units, largest)
            sentences.insert(
                0, f"Its estimated fair share is {told['shapley']}, with a 95% interval of {reach} either way."
            )
        elif "shapley" in savings:
            sentences.insert(0, f"Its fair share is {told['shapley']}.")
        if self.worth.is_dated:
            sentences.append("These are levelised over its years of service.")
        if "stderr" in savings and abs(savings["shapley"]) < INTERVAL_ERRORS * savings["stderr"]:
            sentences.append("The interval holds 0, so the pictures below may show only the error of sampling.")
        return " ".join(sentences)

    def _verdict(self, at: int) -> str:
        worth, sentences = self.worth, [f"{self._verdicts[at].capitalize()}."]
        npv, ratio = (float(worth.by_player[name][at]) for name in ("npv", "benefit_cost_ratio"))
        if np.isfinite(npv):
            also = f", and its benefit-cost ratio {ratio:z.2f}" if np.isfinite(ratio) else ""
            sentences.append(f"By its fair share, its net present value is {amount(npv, self._currency)}{also}.")
        if best := worth.portfolios.get("best"):
            found, is_in = "" if worth.has_compared_all else " found", worth.main.game.players[at] in best.names
            sentences.append(f"The best choice{found} {'builds it' if is_in else 'leaves it out'}.")
        return " ".join(sentences)

    def panels(self, at: int) -> Iterator[Panel]:
        game, gains = self.worth.main.game, self.gains
        sites, shows_zones = game.facts["sites"][game.players[at]], self.zone_map and len(self.zone_map.zones) > 1
        yield from self._made_of(at)
        if gains:
            yield party_panel(gains, at)
        if gains and len(gains.zones) > 1:
            yield from zone_panels(gains, at, self.zone_map if shows_zones else None, sites)
        yield from self._years(at)
        if self._hours:
            yield from self._hours.panels(at)
        if self.zone_map and not shows_zones:
            yield Panel("Where it is", self.zone_map.draw(sites), "The site is black.")

    def _made_of(self, at: int) -> Iterator[Panel]:
        game, shares = self.worth.main.game, {name: float(each[at]) for name, each in self._shares.items()}
        if not (costs := {game.metrics[name].label: shares[name] for name in COSTS if name in shares}):
            return
        changes = [
            f"{'avoids' if shares[name] > 0 else 'adds'} {amount(abs(shares[name]), what)}"
            for name, what in (("co2", "t of CO2"), ("unserved", "MWh of lost load"))
            if abs(shares[name]) >= 1e-3
        ]
        caption = f"In a year it {' and '.join(changes)}." if changes else ""
        if self._levelises:
            caption += " All is levelised over its years of service."
        elif self.worth.is_dated:
            caption += f" This is its fair share among all projects, {self.when}."
        bars = bar_list(costs | {"together": sum(costs.values())}, game.shared.units)
        yield Panel("What its saving is made of", bars, caption)

    def _years(self, at: int) -> Iterator[Panel]:
        worth, line = self.worth, self.worth.years.timeline
        serves, (saving, measure) = line.in_service(line.years)[:, at], saving_by(worth, worth.years.by_year)
        if np.isnan(saving[serves, at]).any():
            return
        labels = [str(year if worth.is_dated else year + 1) for year in line.years[serves]]
        chart = column_chart(saving[serves, at], labels, worth.main.game.shared.units, line.yearly_cost[at])
        caption = f"The {measure}, before discounting. A dashed line is its yearly cost."
        caption += "" if worth.is_dated else " The one year that was solved stands for each year of service."
        yield Panel("Its saving, year by year", chart, caption)
        if np.isfinite(so_far := self._npv_so_far[serves, at]).all():
            behind = np.flatnonzero(so_far < 0)
            year = "" if worth.is_dated else "year "
            repaid = "It is never paid back."
            if so_far[-1] >= 0:
                repaid = f"It is paid back in {year}{labels[behind[-1] + 1 if len(behind) else 0]}."
            caption = f"Its savings so far, less its capital and upkeep, all discounted. {repaid}"
            yield Panel("Its net present value, year by year", column_chart(so_far, labels, self._currency), caption)
