"""From a game's solves to its values, marginal contributions and Shapley values, in total and by cause."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from .game import Game
from .sampling import estimate_shapley, rank_ranges, summed
from .shapley import interaction_values, marginal_contributions, shapley_values
from .table import Estimate, GameTable, pack_masks

BY_COALITION, BY_PLAYER, BY_CELL, BY_SHARE = ("coalition",), ("player",), ("part", "coalition"), ("part", "player")
MAX_VALUES_AT_ONCE = 1 << 22


class Result(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    values: Array | Callable[[Indices], Floats]
    """A function gives some rows by coalition, for an array that is too large to hold at once."""
    units: str | None = None
    meaning: str | None = None


def reduced(table: GameTable, by_solve: Mapping[str, Floats]) -> Iterator[Result]:
    """`by_solve` holds the solve log's columns. A coalition without a value is NaN, and so is all that needs it."""
    game, is_exact = table.game, table.game.lists_every_coalition
    solve = table.by_part(table.solves_with_value())

    def of(name: str, numbers: Indices) -> Floats:
        """NaN where there is no solve."""
        found = np.full((*numbers.shape, *by_solve[name].shape[1:]), np.nan)
        found[numbers >= 0] = by_solve[name][numbers[numbers >= 0]]
        return found

    metrics = {name: game.combined(name, of(name, solve)) for name in game.metrics}
    for name, quantity in game.metrics.items():
        if name != "objective":
            yield Result(variable_name(name), BY_COALITION, metrics[name], quantity.units, quantity.label)
    violation = of("violation_pu", solve).max(axis=0)
    yield Result("violation", BY_COALITION, violation, "p.u.", "largest violation in the independent check")

    def decided(rows: Indices) -> Floats:
        largest = of("decisions", solve[0, rows])
        for numbers in solve[1:, rows]:
            np.maximum(largest, of("decisions", numbers), out=largest)
        return largest

    yield Result(
        "decided", ("coalition", "decision"), decided, " or ".join(dict.fromkeys(each.units for each in game.decisions))
    )
    improvement, units = game.combined("objective", table.by_part(table.improvement)), game.metrics["objective"].units
    yield Result("improvement", BY_COALITION, improvement, units, "how far other starts lowered the first objective")
    members = table.coalitions.members(np.arange(0 if is_exact else table.row_count))
    yield from _indices(table, members, metrics)
    shown = "objective" if game.metrics[game.metric].is_maximum else game.metric
    estimates = _estimates_by_part(table, of)
    for name, values in metrics.items():
        if not game.is_played_by_part:
            [shapley], [errors] = shapley_by_row(game, members, game.sign * (values - values[0])[None] + 0.0)
        elif name in estimates:
            shapley, errors = summed(estimates[name], game.weights)
        else:
            shapley = errors = np.full(len(game.players), np.nan)
        yield from _shapley(game, name, shapley, errors)
    if game.is_played_by_part:
        shares = game.weights[:, None] * estimates[shown][0] + 0.0
    elif len(game.parts) > 1:
        values = game.sign * game.weights[:, None] * (of(shown, solve) - of(shown, solve[:, :1])) + 0.0
        shares = shapley_by_row(game, members, values)[0]
    if game.summed:
        yield Result("step", ("step",), np.array([part.name for part in game.parts], dtype=str))
        yield Result("step_shapley", ("step", "player"), shares, game.shared.units, "what each step adds")
    elif game.has_own_samples:
        meaning = "each part's estimated Shapley values, before they are weighted"
        yield Result("part_own_shapley", BY_SHARE, estimates[shown][0], game.shared.units, meaning)
        yield Result("part_own_stderr", BY_SHARE, estimates[shown][1], game.shared.units, "their standard errors")
        yield Result("part_own_jump", BY_SHARE, estimates[shown][2], game.shared.units, "the effect of one more draw")
    if len(game.parts) > 1:
        yield Result("part_objective", BY_CELL, table.by_part(table.objective), units, "before it is weighted")
        yield Result("part_solve", BY_CELL, table.by_part(table.solve), "1", "row of the solve log that gives it")
        meaning = f"what each part adds to the Shapley value ({shown})"
        yield Result("part_shapley", BY_SHARE, shares, game.metrics[shown].units, meaning)


def _estimates_by_part(table: GameTable, of: Callable[[str, Indices], Floats]) -> dict[str, Floats]:
    """For each metric that is a sum over parts, the fields of an `Estimate` by part and player, before the weights."""
    game = table.game
    names = [name for name, quantity in game.metrics.items() if game.is_played_by_part and not quantity.is_maximum]
    found = np.zeros((len(Estimate._fields), len(names), len(game.parts), len(game.players)))
    for number, part in table.part_values.items():
        values = game.sign * np.array([of(name, part.solves) for name in names])
        found[:, :, number][..., list(part.players)] = part.estimator(values - values[:, :1])
    return dict(zip(names, found.swapaxes(0, 1), strict=True))


def _shapley(game: Game, metric: str, shapley: Floats, errors: Floats) -> Iterator[Result]:
    is_sampled, units, own_suffix = game.method == "sampled", game.metrics[metric].units, f"_{variable_name(metric)}"
    meaning = f"estimated Shapley value ({metric})" if is_sampled else f"Shapley value ({metric})"
    for suffix in (own_suffix, "") if metric == game.metric else (own_suffix,):
        yield Result(f"shapley{suffix}", BY_PLAYER, shapley, units, meaning)
        if is_sampled:
            yield Result(f"stderr{suffix}", BY_PLAYER, errors, units, f"standard error of the {meaning}")
    if is_sampled and metric == game.metric and not np.isnan(shapley).any():
        best, worst = rank_ranges(shapley, errors)
        yield Result("rank_best", BY_PLAYER, best, "1", "the best rank that the 95% intervals allow")
        yield Result("rank_worst", BY_PLAYER, worst, "1", "the worst rank that the 95% intervals allow")
        yield Result("rank_settled", BY_PLAYER, best == worst, "1", "whether they allow only one")


def _indices(table: GameTable, members: Flags, metrics: dict[str, Floats]) -> Iterator[Result]:
    game = table.game
    units, player_count, is_exact = game.shared.units, len(game.players), game.lists_every_coalition
    values = game.sign * (metrics[game.metric] - metrics[game.metric][0]) + 0.0
    yield Result("value", BY_COALITION, values, units, game.shared.label)
    if np.isnan(values[0]):  # differences between the other coalitions do not need the empty one
        values = game.sign * metrics[game.metric]
    marginals_of = partial(marginal_contributions, values) if is_exact else _listed_marginals(members, values)
    yield Result("marginal", ("coalition", "player"), marginals_of, units)
    yield Result("pint", BY_PLAYER, marginals_of(np.array([0]))[0], units, "put in one at a time: v({i})")
    if is_exact:
        without = values[len(values) - 1 - (1 << np.arange(player_count))]
    else:
        without, lacks_one = np.full(player_count, np.nan), members.sum(axis=1) == player_count - 1
        without[np.nonzero(~members[lacks_one])[1]] = values[lacks_one]
    yield Result("toot", BY_PLAYER, values[-1] - without, units, "take out one at a time: v(N) - v(N - i)")
    if is_exact:
        meaning = "pairwise Shapley interaction index: above 0 for complements, below for substitutes"
        yield Result("other_player", ("other_player",), np.array(game.players, dtype=str))
        yield Result("synergy", ("player", "other_player"), interaction_values(values), units, meaning)


def shapley_by_row(game: Game, members: Flags, values: Floats) -> tuple[Floats, Floats]:
    """The Shapley values of each row of `values`, and their standard errors. NaN where the method gives none."""
    unknown = np.full((len(values), len(game.players)), np.nan)
    if game.method == "sampled":
        return estimate_shapley(members, values)
    return shapley_values(values) if game.method == "exact" else unknown, unknown


def _listed_marginals(members: Flags, values: Floats) -> Callable[[Indices], Floats]:
    """Marginal contributions by row, where the coalition that the player would make is listed too."""
    masks, bits = pack_masks(members), [1 << player for player in range(members.shape[1])]
    value_of = dict(zip(masks, values.tolist(), strict=True))

    def marginals_of(rows: Indices) -> Floats:
        joined = [[value_of.get(masks[row] | bit, np.nan) for bit in bits] for row in rows.tolist()]
        return np.where(members[rows], np.nan, joined - values[rows, None])

    return marginals_of


def variable_name(metric: str) -> str:
    return metric.replace("-", "_")


class Grouping(NamedTuple):
    labels: Sequence[str]
    of_cause: Indices
    """Each cause's position among the labels."""


def broken_down(
    table: GameTable, by_solve: Mapping[str, Floats], shares: Sequence[Floats], groupings: Mapping[str, Grouping]
) -> Iterator[Result]:
    """Shapley values by cause. Each coalition's value is a sum over its causes, so each Shapley value is too.

    `shares` are by solve, as in an Outcome. A worst case counts wholly for the cause in which it lies.
    """
    from scipy import sparse

    game, solve, rows = table.game, table.by_part(table.solve), np.arange(table.row_count)
    if game.method not in ("exact", "sampled") or np.isnan(table.objective).any():
        return
    weights = np.repeat(game.weights, table.row_count).reshape(solve.shape)
    if is_maximum := game.metrics[game.metric].is_maximum:
        solve, weights = solve[by_solve[game.metric][solve].argmax(axis=0), rows][None], np.ones((1, len(rows)))
    counts = sparse.csr_array((weights.ravel(), (np.tile(rows, len(solve)), solve.ravel())), (len(rows), len(shares)))
    owner, (cause, amount) = np.repeat(np.arange(len(shares)), list(map(len, shares))), np.concatenate(shares).T
    is_own = (cause < 0) == is_maximum
    cause = np.where(cause < 0, -1 - cause, cause)[is_own].astype(np.int64)
    members = table.coalitions.members(rows[: len(rows) * (game.method == "sampled")])
    for name, (labels, of_cause) in groupings.items():
        by_label: Any = sparse.csc_array((amount[is_own], (owner[is_own], of_cause[cause])), (len(shares), len(labels)))
        used = np.flatnonzero(np.diff(by_label.indptr))
        found: Floats = np.zeros((len(game.players), len(labels)))
        if game.is_played_by_part:
            found, used = _by_part_and_label(table, by_label.tocsr()), used[:0]
        for first in range(0, len(used) * bool(game.players), step := max(MAX_VALUES_AT_ONCE // len(rows), 1)):
            values = (counts @ by_label[:, (some := used[first : first + step])]).toarray().T
            found[:, some] = shapley_by_row(game, members, game.sign * (values - values[:, :1]))[0].T + 0.0
        yield Result(name, (name,), np.array(labels, dtype=str))
        yield Result(f"shapley_by_{name}", ("player", name), found, game.shared.units, f"what each {name} adds")


def _by_part_and_label(table: GameTable, by_label: Any) -> Floats:
    """By player and label, the sum over the parts. `by_label` is a sparse matrix by solve and label."""
    game, found = table.game, np.zeros((len(table.game.players), by_label.shape[1]))
    for number, part in sorted(table.part_values.items()):
        own = by_label[part.solves].tocsc()
        used = np.flatnonzero(np.diff(own.indptr))
        for first in range(0, len(used), step := max(MAX_VALUES_AT_ONCE // len(part.solves), 1)):
            values = game.sign * game.parts[number].weight * own[:, (some := used[first : first + step])].toarray().T
            found[np.ix_(np.array(part.players), some)] += part.estimator(values - values[:, :1]).shapley.T
    return found
