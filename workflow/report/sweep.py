"""The report of a sweep: each point's totals, and the players' values along each key."""

from functools import partial
from itertools import cycle, permutations
from typing import Any

import numpy as np

from ..formatting import amount
from ..games.shapley import by_merit
from ..runs.sweep import in_words
from ..store.results import Results
from .figures.canvas import COLOURS, DASHES, Drawing, drawing, scale_for, short
from .tables import Table

OPENS_REPORT = True
MAX_LINES = 12
MAX_LEADERS_TOLD = 6
CLEAR_LEAD_SHARE = 1e-3


def _points(results: Results) -> list[dict[str, Any]]:
    return results.sweep["points"] if results.sweep else []


def _values(point: dict[str, Any]) -> dict[str, float]:
    """The Shapley values, or failing those the means of the values alone and last."""
    if "shapley" not in point:
        return {}
    shapley, alone, last = (np.array(point[name], dtype=float) for name in ("shapley", "pint", "toot"))
    values = (alone + last) / 2 if np.isnan(shapley).all() else shapley
    return {name: value for name, value in zip(point["players"], values.tolist(), strict=True) if np.isfinite(value)}


def _ranked(values: dict[str, float]) -> list[str]:
    return [list(values)[at] for at in by_merit(np.array(list(values.values())))]


def _leaders(values: dict[str, float]) -> str:
    return " and ".join(name for name, value in values.items() if value > max(values.values()) * (1 - 1e-4))


def _any_trade_places(by_point: list[dict[str, float]]) -> bool:
    """Whether one player is clearly ahead of another at one point, and clearly behind it at another."""
    ahead: set[tuple[str, str]] = set()
    for values in by_point:
        margin = CLEAR_LEAD_SHARE * max(values.values())
        ahead |= {(one, other) for one, other in permutations(values, 2) if values[one] > values[other] + margin}
    return any((other, one) in ahead for one, other in ahead)


def _players(points: list[dict[str, Any]]) -> list[str]:
    by_point = list(map(_values, points))
    return _ranked({name: sum(each.get(name, 0.0) for each in by_point) for own in by_point for name in own})


def findings(results: Results) -> list[str]:
    points = _points(results)
    valued = [(point, values) for point in points if (values := _values(point)) and max(values.values()) > 1e-3]
    sentences = [f"{sum(bool(point.get('complete')) for point in points)} of the {len(points)} points are complete."]
    leaders = [(_leaders(values), point, max(values.values())) for point, values in valued]
    if len({names for names, *_ in leaders}) == 1:
        is_shuffled = _any_trade_places([values for _, values in valued])
        rest = "Some of the others trade places." if is_shuffled else "No others trade places either."
        where = "at every point at which any has a value" if len(valued) < len(points) else "at every point"
        sentences.append(f"The first place goes to {leaders[0][0]} {where}. {rest}")
    elif leaders:
        told = (
            f"{names} at {in_words(point['at'])} ({amount(best, point['units'])})" for names, point, best in leaders
        )
        sentences.append(f"The first place changes: {'; '.join(list(told)[:MAX_LEADERS_TOLD])}.")
    problems = [(in_words(point["at"]), point["problem"].splitlines()[0]) for point in points if point.get("problem")]
    return sentences + [f"At {at} there is no result: {problem}" for at, problem in problems[:MAX_LEADERS_TOLD]]


def tables(results: Results) -> list[Table]:
    points = _points(results)
    units = next((point["units"] for point in points if "units" in point), "")
    costs = next((point["cost_units"] for point in points if "cost_units" in point), "")
    columns = {"empty": f"with no player ({units})", "grand": f"with all ({units})"} if units else {}
    columns |= {"total_cost": f"total cost ({costs})"} if costs else {}
    keys, players = list(points[0]["at"]), _players(points)
    totals: list[tuple[Any, ...]] = [
        (*map(str, point["at"].values()), *(float(point.get(name, np.nan)) for name in columns), point["folder"])
        for point in points
    ]
    by_point = list(map(_values, points))
    header = ("player", *(f"{', '.join(map(str, point['at'].values()))} ({units})" for point in points))
    rows: list[tuple[Any, ...]] = [(name, *(each.get(name, np.nan) for each in by_point)) for name in players]
    return [
        *([Table("sweep", f"Each player's value, by {', '.join(keys)}", header, rows)] if rows else []),
        Table(
            "points",
            "The points",
            (*keys, *columns.values(), "folder"),
            totals,
            legend="Each folder has a report of its own.",
        ),
    ]


def as_json(results: Results) -> dict[str, Any]:
    return {"sweep": results.sweep["values"], "points": _points(results)} if results.sweep else {}


def figures(results: Results) -> list[Drawing]:
    """One panel for each key, with the other keys at their first values."""
    points = _points(results)
    if not (results.sweep and any(_values(point) or "total_cost" in point for point in points)):
        return []
    caption = "Each other key is at its first value." if len(results.sweep["values"]) > 1 else "One line for each."
    name, height_in = "sweep" if _players(points) else "points", 0.8 + 3.2 * len(results.sweep["values"])
    return [
        drawing(name, "Values along the sweep", caption, height_in, partial(_draw, results.sweep["values"], points))
    ]


def _draw(values: dict[str, list[Any]], points: list[dict[str, Any]], figure: Any) -> None:
    players = _players(points)[:MAX_LINES]
    units = next(point[key] for point in points if (key := "units" if players else "cost_units") in point)
    for position, (key, own) in enumerate(values.items(), start=1):
        along = [
            each for each in points if all(each["at"][other] == values[other][0] for other in values if other != key)
        ]
        is_numeric = all(type(value) in (int, float) for value in own)
        along.sort(key=lambda each, key=key, is_numeric=is_numeric: each["at"][key] if is_numeric else 0)  # type: ignore[misc]
        series = {name: [_values(point).get(name, np.nan) for point in along] for name in players}
        series = series or {"total cost": [point.get("total_cost", np.nan) for point in along]}
        axes, (scale, label) = figure.add_subplot(len(values), 1, position), scale_for(list(series.values()), units)
        places = sorted(own) if is_numeric else range(len(own))
        for at, ((name, line), colour) in enumerate(zip(series.items(), cycle(COLOURS))):
            style = {"color": colour, "linestyle": DASHES[at // len(COLOURS)], "marker": "o", "label": short(name)}
            axes.plot(places, np.divide(line, scale), **style)
        axes.set_xticks(places, [short(str(point["at"][key]), 16) for point in along])
        axes.set(xlabel=key, ylabel=label)
        axes.grid(axis="y")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
