"""What a study took for granted, from its stored keys.

A folder of an earlier release lacks some keys. It is described by the rules that held then: shedding was preventive,
outages that split the grid were skipped, and no DC line failed.
"""

from typing import Any

from ...cases.errors import count_of, some_of
from ...cases.studies.expansion.schedule import CURTAILMENT_OVER_MEAN_PRICE
from ...cases.studies.study import MODEL_REVISION
from ..store.results import Results
from .summary import KindReport

MODELS = {
    "ac": "AC power flow, with losses and voltage limits",
    "dc": "DC power flow, without losses, voltages or reactive power",
    "both": "AC power flow, and beside it DC",
}
UNNAMED_CURRENCY = "currency"
PRICES = {
    "load_curtailment": "lost load {} per MWh",
    "overload": "an overload after an outage {} per MW and hour",
    "renewable_curtailment": "spilled renewable output {} per MWh",
    "co2_per_t": "CO2 {} per tonne",
    "import_tariff": "the import tariff {} per MWh",
    "export_bonus": "the export bonus {} per MWh",
    "peak_per_kw": "a feeder's peak {} per kW and day",
}
EXPANSION_KINDS = ("scenario-tree", "multi-stage")
VARIANTS = ("study_years", "scenarios", "nodes", "stages")
"""The lists whose entries may change the network's loads, capacities and prices."""


def assumptions(results: Results, kind: KindReport) -> list[tuple[str, str]]:
    study, grid = results.attributes["study"], results.grid or {}
    size = ""
    if grid:
        buses, branches = count_of(len(grid["buses"]), "bus", "buses"), len(grid["ends"][0])
        size = f", with {buses} and {count_of(branches, 'branch', 'branches')}"
    source = _file_name(study["network"].get("source", "the study's tables"))
    is_current = results.mode.revision >= MODEL_REVISION
    swept = results.sweep["values"] if results.sweep else {}
    varied = "; ".join(f"{key} = {', '.join(map(str, values))}" for key, values in swept.items())
    counts_outages = results.mode.revision > 1 or study["kind"] != "scenario-tree"
    calendar = results.main and results.main.game.facts.get("calendar")
    found = {
        "Swept": varied and f"{varied}. At each point, these take the place of what stands below.",
        "Model": MODELS[study.get("model", "dc")] + ("." if is_current else ", as an earlier release modelled it."),
        "Network": f"{source}{size}.",
        **(kind.assumptions(results) if hasattr(kind, "assumptions") else {}),
        "Ignored": ", ".join(study["network"].get("ignore", ())),
        "Unused by this kind": ", ".join(results.attributes.get("unused", ())),
        **_security(study, grid.get("outages") if counts_outages else None),
        "Schedule": _schedule(study) if is_current else "",
        "Limits": _limits(study),
        "Prices": _prices(study),
        "Economics": _economics(study, calendar),
        "Study years": _study_years(calendar["study_years"]) if calendar else "",
        "Values": kind.values_are(study) if hasattr(kind, "values_are") else "",
    }
    return [(name, text) for name, text in found.items() if text]


def _security(study: dict[str, Any], count: int | None) -> dict[str, str]:
    """`count` is None where the folder does not tell how many outages there are."""
    security = study.get("security") or {}
    if count == 0 or (count is None and security.get("contingencies", "none") == "none"):
        return {"Outages": "None is studied."}
    after = _corrective(study) if study["kind"] == "investment" else _dispatched(study)
    return {"Outages": _outages(security, count), "Security": after}


def _outages(security: dict[str, Any], count: int | None) -> str:
    listed, units = security["contingencies"], security.get("generator_outages")
    sources = {
        "n-1": ["every branch", "every DC line"] if security.get("dc_line_outages") else ["every branch"],
        "from-case": ["the case's own list"],
        "none": [],
    }.get(str(listed), ["the study's own list"])
    if units:
        sources.append("every generator" if units == "all" else count_of(len(units), "generator"))
    if table := security.get("outage_table"):
        sources.append(_file_name(table))
    sentences = [f"{'Each' if count is None else f'{count:,}, each'} by itself: {', '.join(sources)}."]
    if security.get("exclude"):
        sentences.append("Those of security.exclude are left out.")
    if listed == "n-1" and not security.get("dc_line_outages"):
        sentences.append("DC lines are not among the branches.")
    if security.get("islanding") == "shed":
        sentences.append("After one that splits the grid, each island balances alone.")
    else:
        sentences.append("Those that would split the grid are left out.")
    return " ".join(sentences)


def _corrective(study: dict[str, Any]) -> str:
    security = study["security"]
    limit_mw = security["redispatch_limit_mw"]
    if limit_mw == 0:
        sentences = ["After an outage, generators keep their output, and load may be shed."]
    else:
        moves = "as far as they can" if limit_mw is None else f"by up to {limit_mw:g} MW each"
        sentences = [f"After an outage, generators may move {moves}, and load may be shed."]
    if study["objective"] == "curtailment":
        return " ".join([*sentences, "What is shed counts in full, whatever the outage's weight."])
    weights = f"In the cost, the intact grid has the weight {security['normal_weight']:g}"
    sentences.append(f"{weights}, and each outage {_weight(security)}.")
    if not security["price_corrective_generation"]:
        sentences.append("Generation has no price after an outage.")
    return " ".join(sentences)


def _dispatched(study: dict[str, Any]) -> str:
    """For the kinds that choose one dispatch with all outages in view."""
    security, loses_load = study["security"], study["kind"] != "redispatch" and not study.get("schedule")
    if security.get("shedding") != "after-outage":
        preventive = "Preventive: generators keep their output after an outage, and none may overload a branch."
        return f"{preventive} Load is shed beforehand where that needs it." if loses_load else preventive
    counted = "is shown on a line of its own" if study["kind"] in EXPANSION_KINDS else "is in no value"
    steered = (
        "The dispatch is steered beforehand by a penalty on the overloads that outages would cause. "
        f"The penalty is nobody's money, and {counted}."
    )
    if not loses_load:
        return steered
    return (
        f"{steered} Load is lost for an outage only once it has happened, when all units may move, and counts for "
        f"the outage's share of the time: {_weight(security)}."
    )


def _weight(security: dict[str, Any]) -> str:
    if (weight := security.get("contingency_weight")) is None:
        return "that of its table"
    return f"{weight:g}, unless its table gives another" if security.get("outage_table") else f"{weight:g}"


def _schedule(study: dict[str, Any]) -> str:
    if not (schedule := study.get("schedule")):
        return ""
    source = "the merit order" if schedule["source"] == "merit-order" else "the network's own dispatch"
    source = _file_name(schedule["table"]) if schedule["table"] else source
    market = f"No load is shed. A market has dispatched the units by {source}."
    if not schedule["redispatch"]:
        return f"{market} The units keep to it."
    price = f"{CURTAILMENT_OVER_MEAN_PRICE:g} times the generators' mean price"
    if schedule["curtailment_price"] is not None:
        price = f"{schedule['curtailment_price']:,.10g} per MWh"
    return f"{market} Only departures from it are costed, and curtailed renewable output at {price}."


def _limits(study: dict[str, Any]) -> str:
    network, security = study["network"], study.get("security") or {}
    changes = [f"{name} = {network[name]:g}" for name in ("rating_scale", "load_scale") if network.get(name, 1) != 1]
    if network.get("rating_mva") is not None:
        changes.insert(0, f"rating_mva = {network['rating_mva']:g}")
    if network.get("ratings"):
        changes.append(f"{count_of(len(network['ratings']), 'rating')} set by the study")
    shares = {"security.rating_share": security.get("rating_share"), "security_factor": study.get("security_factor")}
    for key, share in shares.items():  # the second is its name in earlier releases
        if share not in (None, 1):
            changes.append(f"{key} = {share:g} (only {100 * share:g}% of each rating may be used)")
    changes += _changed_by(study, "load_scale", "load_mw", "capacity_mw", "renewable_scale")
    own = "Ratings, loads and generator limits are the network's own"
    sentences = [f"{own}, but for {', '.join(changes)}." if changes else f"{own}."]
    if network.get("merge_parallel_circuits"):
        sentences.append("Parallel circuits are merged.")
    if network.get("merge_generators"):
        sentences.append("The generators of a bus are merged, at the first one's costs.")
    if security.get("emergency_ratings"):
        sentences.append("After an outage, a branch has its emergency rating if it has one.")
    if margin_pu := security.get("voltage_margin_pu"):
        sentences.append(f"After an outage, the voltage band widens by {margin_pu:g} p.u.")
    return " ".join(sentences)


def _prices(study: dict[str, Any]) -> str:
    if study.get("objective") == "curtailment":
        return "None. Only the load that is shed counts."
    currency, own = study["currency"], dict(study.get("prices") or {})
    sentences = [f"Amounts are in {currency}."]
    if currency == UNNAMED_CURRENCY:
        sentences = ['Amounts are in the currency of the prices, which a key such as currency = "EUR" would name.']
    if table := study["network"].get("price_table"):
        sentences.append(f"Generators have the prices of {_file_name(table)}, and the network's where that gives none.")
    else:
        sentences.append("Generators have the network's prices.")
    if (study.get("security") or {}).get("shedding") != "after-outage":
        own.pop("overload", None)
    if study.get("schedule"):
        own |= {"load_curtailment": None, "overload": None}
    if others := [words.format(f"{own[name]:,.10g}") for name, words in PRICES.items() if own.get(name)]:
        sentences.append(f"The other prices are: {', '.join(others)}.")
    if by_bus := own.get("load_curtailment_by_bus"):
        listed = some_of(f"{price:,.10g} at bus {bus}" for bus, price in by_bus.items())
        sentences.append(f"Some buses have a price of lost load of their own: {listed}.")
    if changes := _changed_by(study, "cost_per_mwh", "co2_per_t", "load_curtailment"):
        sentences.append(f"These hold but for {', and '.join(changes)}.")
    return " ".join(sentences)


def _economics(study: dict[str, Any], calendar: Any) -> str:
    """Empty for a kind that does not discount, and for the plans of earlier releases."""
    economics = study.get("economics") or {}
    if "discount_rate" not in economics:
        return ""
    span = f" over {count_of(economics['years'], 'year')}" if "years" in economics else ""
    if study.get("stages") or study.get("nodes") or study.get("perpetual"):
        periods = "stages" if study.get("stages") or study["kind"] == "multi-stage" else "epochs"
        span = f" over the study's {periods}" + (", of which the last lasts for ever" if study.get("perpetual") else "")
    elif study.get("epoch_years"):
        span = " over epoch_years"
    elif calendar:
        span = f" to the start of {calendar['study_years'][0]}, over each project's own years of service"
    due = "start" if economics.get("payment") == "year-start" else "end"
    sentences = [
        f"Amounts are discounted at {100 * economics['discount_rate']:g}% a year{span}.",
        f"Each year's fall due at its {due}.",
    ]
    if share := economics.get("upkeep_share"):
        sentences.append(f"Each project also costs {100 * share:g}% of its capital a year in upkeep.")
    return " ".join(sentences)


def _study_years(years: list[int]) -> str:
    between = "The one year that is solved stands for every year."
    if len(years) > 1:
        between = f"{', '.join(map(str, years))}. Savings are linear between them, and flat before and after."
    return f"{between} Each calendar year's game is among the projects then in service."


def _changed_by(study: dict[str, Any], *keys: str) -> list[str]:
    """In words, which of these keys the study's study years, scenarios, nodes or stages set."""
    found = []
    for name in VARIANTS:
        entries = study[name] if isinstance(study.get(name), list) else []
        if given := [key for key in keys if any(entry.get(key) not in (None, {}) for entry in entries)]:
            found.append(f"the {name.replace('_', ' ')}' own {' and '.join(given)}")
    return found


def _file_name(path: object) -> str:
    return str(path).rstrip("/").rpartition("/")[2]
