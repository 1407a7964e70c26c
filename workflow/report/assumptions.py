"""What a study took for granted, from its stored keys."""

from typing import Any

from ...cases.errors import count_of
from ..store.results import Results
from .kind_report import KindReport

MODELS = {
    "ac": "AC power flow, with losses and voltage limits",
    "dc": "DC power flow, without losses, voltages or reactive power",
    "both": "AC power flow, and beside it DC",
}
UNNAMED_CURRENCY = "currency"


def assumptions(results: Results, kind: KindReport) -> list[tuple[str, str]]:
    study, grid = results.attributes["study"], results.grid or {}
    size = (
        f", with {count_of(len(grid['buses']), 'bus', 'buses')} and "
        f"{count_of(len(grid['ends'][0]), 'branch', 'branches')}"
        if grid
        else ""
    )
    source = str(study["network"].get("source", "the study's tables")).rstrip("/").rpartition("/")[2]
    swept = results.sweep["values"] if results.sweep else {}
    varied = "; ".join(f"{key} = {', '.join(map(str, values))}" for key, values in swept.items())
    found = {
        "Swept": varied and f"{varied}. At each point, these take the place of what stands below.",
        "Model": f"{MODELS[study.get('model', 'dc')]}.",
        "Network": f"{source}{size}.",
        "Outages": _outages(study.get("security") or {}, grid.get("outages")),
        "Limits": _limits(study),
        "Prices": _prices(study),
        "Values": kind.values_are(study) if hasattr(kind, "values_are") else "",
    }
    return [(name, text) for name, text in found.items() if text]


def _outages(security: dict[str, Any], count: int | None) -> str:
    if count is None:
        return f"As listed by security.contingencies = {security.get('contingencies', 'none')}."
    if not count:
        return "None is studied."
    limit_mw = security.get("redispatch_limit_mw", 0)
    moves = "as far as they can" if limit_mw is None else f"by up to {limit_mw:g} MW each"
    after = "Generators keep their output after one." if limit_mw == 0 else f"After one, generators may move {moves}."
    weight = security.get("contingency_weight")
    return f"{count:,}, each by itself. {after}" + (f" Each has the weight {weight:g} in the cost." if weight else "")


def _limits(study: dict[str, Any]) -> str:
    network, security = study["network"], study.get("security") or {}
    changes = [
        f"{name} = {network[name]:g}"
        for name in ("rating_mva", "rating_scale", "load_scale")
        if network.get(name) not in (None, 1)
    ]
    changes += [f"{count_of(len(network['ratings']), 'rating')} set by the study"] if network.get("ratings") else []
    sentences = [
        f"Ratings, loads and generator limits are the network's own{', but for ' * bool(changes)}{', '.join(changes)}."
    ]
    if security.get("emergency_ratings"):
        sentences.append("After an outage, a branch has its emergency rating if it has one.")
    if margin_pu := security.get("voltage_margin_pu"):
        sentences.append(f"After an outage, the voltage band widens by {margin_pu:g} p.u.")
    return " ".join(sentences)


def _prices(study: dict[str, Any]) -> str:
    if study.get("objective") == "curtailment":
        return "None. Only the load that is shed counts."
    currency, own = study["currency"], study.get("prices") or {}
    named = f"Amounts are in {currency}."
    if currency == UNNAMED_CURRENCY:
        named = 'Amounts are in the currency of the prices, which a key such as currency = "EUR" would name.'
    others = ", ".join(
        f"{name.replace('_', ' ')} {price:,g}" for name, price in own.items() if isinstance(price, float | int)
    )
    return f"{named} Generators have the network's prices." + f" The others, per MWh or tonne: {others}." * bool(others)
