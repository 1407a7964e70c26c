"""`show --coalition`: the grid with some of the players, solved again from the stored solutions."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..cases.errors import InputError, nearest, some_of
from ..cases.network.outages import Outage
from ..cases.studies.study import MODEL_REVISION, Study
from ..solvers.outcome import SolveError
from ..solvers.views import StateView
from .api import from_origin, load_study
from .errors import RunError
from .kinds import kind_named
from .store.folder import ORIGIN_FILE, RunMode, fingerprint, other_model, read_origin
from .store.results import GameResults, read_results


class Shown(NamedTuple):
    main: GameResults
    names: list[str]
    objective: float
    views: list[StateView]


def inspect_coalition(
    folder: Path, listed: str, state: str, step: int | None, study_file: str | None, overrides: Mapping[str, Any]
) -> Shown:
    results = read_results(folder)
    kind: Any = kind_named(results.attributes["study"]["kind"])
    if results.sweep:
        raise InputError(
            f"{folder}: this is a sweep; give one of its points, such as "
            f"{folder / results.sweep['points'][0]['folder']}"
        )
    if not hasattr(kind, "inspect"):
        raise InputError(f"{folder}: --coalition is for games of operation; a plan's tables say what it builds")
    if (revision := results.mode.revision) != MODEL_REVISION:
        raise InputError(
            f"{folder}: {other_model(revision)}, and --coalition would solve under this one's. "
            "Run the study anew with another --out, and ask there"
        )
    if not (results.games.get("") and results.games[""].is_reduced):
        raise InputError(f"{folder}: --coalition needs a run that has ended")
    overrides = dict(overrides)
    if results.attributes["study"].get("model") == "both" and overrides.pop("model", "") == "dc":
        results = replace(results, games={"": results.games["dc"]})
    whole, study = (
        results.games.get("screen", results.games[""]),
        _study(folder, results.attributes, study_file, overrides),
    )
    network = getattr(study, "grid", study.network)
    by_row = {str(name): f"branch-{row}" for name, row in zip(network.branches.name, network.branches.row, strict=True)}
    names = _players(
        listed, whole.game.players, {name: own for name, own in by_row.items() if own in whole.game.players}
    )
    outages = [outage.name for outage in getattr(study, "outages", ())]
    if (branch := network.find_branch(state)) is not None:  # or branch-1 would also mean branch-10
        state = next((name for name in outages if name == Outage.of_branch(network, branch).name), state)
    try:
        objective, views = kind.inspect(study, results, names, state, step)
    except SolveError as error:
        raise RunError(f"this coalition cannot be solved: {error}") from None
    if not (named := [view for view in views if state in view.name]):
        raise InputError(
            f"--state {state}: no state has that in its name. The outages are {some_of(outages) or 'none'}"
        )
    return Shown(whole, names, objective, named)


def _players(listed: str, players: tuple[str, ...], aliases: dict[str, str]) -> list[str]:
    """A name may itself hold a comma."""
    if listed.strip() in ("", "none", "all") and listed.strip() not in players:
        return list(players) if listed.strip() == "all" else []
    pieces, chosen = listed.split(","), set()
    while pieces:
        joined = (",".join(pieces[:count]).strip() for count in range(len(pieces), 0, -1))
        if (name := next((each for each in joined if each in players or each in aliases), None)) is None:
            advice = nearest(pieces[0].strip(), players) or f"; the players are {some_of(players)}"
            raise InputError(f"--coalition: there is no player '{pieces[0].strip()}'{advice}")
        chosen.add(name if name in players else aliases[name])
        del pieces[: name.count(",") + 1]
    return [name for name in players if name in chosen]


def _study(folder: Path, attributes: dict[str, Any], file: str | None, overrides: Mapping[str, Any]) -> Study:
    remedy = "Give the study's file with --study, and the run's own --set"
    if file:
        study = load_study(file, overrides)
    elif origin := read_origin(folder):
        try:
            study = from_origin(origin, overrides)
        except InputError as error:
            raise InputError(f"{folder}: its study cannot be loaded again: {error.faults[0]}. {remedy}") from None
    else:
        raise InputError(f"{folder}: its study cannot be loaded again: {ORIGIN_FILE} is missing or damaged. {remedy}")
    stored = attributes["inputs"]
    ours = fingerprint(study, plain=RunMode.of(attributes).is_plain)
    if changed := [key for key in stored | ours if stored.get(key) != ours.get(key)]:
        raise InputError(f"{folder}: the study's input differs from that of the run in {some_of(changed)}. {remedy}")
    return study
