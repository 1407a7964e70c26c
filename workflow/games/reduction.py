"""From stored solves to values, marginal contributions and Shapley values. It reads nothing but the store."""

from collections.abc import Callable
from functools import partial

import numpy as np
import zarr

from ...cases.arrays import Flags, Floats, Indices
from ..store.arrays import create_array, read_array, row_blocks, write_array
from ..store.solve_log import pack_masks, read_solve_columns
from .game import Game
from .sampling import estimate_shapley
from .shapley import interaction_values, marginal_contributions, shapley_values

BY_COALITION, BY_PLAYER = ("coalition",), ("player",)


def reduce_game(root: zarr.Group, group: zarr.Group) -> None:
    """A coalition without a value is NaN, and so is everything that needs it."""
    game = Game.from_json(group.attrs.asdict()["game"])  # type: ignore[arg-type]
    metrics = _spread_solves(root, group, game)
    units = game.shared.units
    values_by_metric = {name: game.sign * (metric - metric[0]) + 0.0 for name, metric in metrics.items()}
    values = values_by_metric[game.metric]
    write_array(group, "value", BY_COALITION, values, units, game.shared.label)
    if np.isnan(values[0]):  # differences between the other coalitions do not need the empty one
        values = game.sign * metrics[game.metric]

    player_count = len(game.players)
    is_exact = game.method == "exact"
    members = np.zeros((0, player_count), dtype=bool) if is_exact else read_array(group, "member")
    marginal = create_array(group, "marginal", ("coalition", "player"), (len(values), player_count), float, units)
    marginals_of = partial(marginal_contributions, values) if is_exact else _listed_marginals(members, values)
    for block in row_blocks(len(values)):
        marginal[block] = marginals_of(np.arange(block.start, block.stop))
    write_array(group, "pint", BY_PLAYER, marginals_of(np.array([0]))[0], units, "put in one at a time: v({i})")
    if is_exact:
        without = values[len(values) - 1 - (1 << np.arange(player_count))]
    else:
        without, lacks_one = np.full(player_count, np.nan), members.sum(axis=1) == player_count - 1
        without[members[lacks_one].argmin(axis=1)] = values[lacks_one]
    write_array(group, "toot", BY_PLAYER, values[-1] - without, units, "take out one at a time: v(N) - v(N - i)")
    for name, metric_values in values_by_metric.items():
        _write_shapley(group, game, name, members, metric_values)
    if is_exact:
        meaning = "pairwise Shapley interaction index: above 0 for complements, below for substitutes"
        write_array(group, "other_player", ("other_player",), np.array(game.players, dtype=str))
        write_array(group, "synergy", ("player", "other_player"), interaction_values(values), units, meaning)


def _write_shapley(group: zarr.Group, game: Game, metric: str, members: Flags, values: Floats) -> None:
    units, is_sampled = game.metrics[metric].units, game.method == "sampled"
    shapley = errors = np.full(len(game.players), np.nan)
    if game.method == "exact":
        shapley = shapley_values(values)
    elif is_sampled:
        shapley, errors = estimate_shapley(members, values)
    meaning = f"{'estimated ' * is_sampled}Shapley value ({metric})"
    for suffix in (f"_{variable_name(metric)}", *[""] * (metric == game.metric)):
        write_array(group, f"shapley{suffix}", BY_PLAYER, shapley, units, meaning)
        if is_sampled:
            write_array(group, f"stderr{suffix}", BY_PLAYER, errors, units, f"standard error of the {meaning}")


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


def _spread_solves(root: zarr.Group, group: zarr.Group, game: Game) -> dict[str, Floats]:
    """Give each coalition the metrics, decisions and violation of the solve that answers for it."""
    columns = read_solve_columns(root, str(group.attrs["solves"]))
    objective = read_array(group, "objective")
    solve = np.where(np.isnan(objective), -1, read_array(group, "solve"))

    def padded(by_solve: Floats) -> Floats:
        return np.concatenate([by_solve, np.full((1, *by_solve.shape[1:]), np.nan)])

    metrics = {"objective": objective}
    for name, quantity in game.metrics.items():
        if name != "objective":
            metrics[name] = padded(columns[name])[solve]
            write_array(group, variable_name(name), BY_COALITION, metrics[name], quantity.units, quantity.label)
    violation = padded(columns["violation_pu"])[solve]
    write_array(group, "violation", BY_COALITION, violation, "p.u.", "largest violation in the independent check")
    units = " or ".join(dict.fromkeys(decision.units for decision in game.decisions))
    decided = create_array(group, "decided", ("coalition", "decision"), (len(solve), len(game.decisions)), float, units)
    decisions = padded(columns["decisions"])
    for block in row_blocks(len(solve)):
        decided[block] = decisions[solve[block]]
    return metrics
