"""From stored solves to values, marginal contributions and Shapley values. It reads nothing but the store."""

import numpy as np
import zarr

from ...cases.arrays import Floats
from ..store.arrays import create_array, read_array, row_blocks, write_array
from ..store.solve_log import read_solve_columns
from .game import Game
from .shapley import marginal_contributions, shapley_values

BY_COALITION, BY_PLAYER = ("coalition",), ("player",)


def reduce_game(root: zarr.Group, group: zarr.Group) -> None:
    """A coalition without a value is NaN, and so is everything that needs it."""
    game = Game.from_json(group.attrs.asdict()["game"])  # type: ignore[arg-type]
    metrics = _spread_solves(root, group, game)
    units = game.shared.units
    values_by_metric = {name: game.sign * (metric - metric[0]) + 0.0 for name, metric in metrics.items()}
    values = values_by_metric[game.metric]
    write_array(group, "value", BY_COALITION, values, units, game.shared.label)

    player_count = len(game.players)
    marginal = create_array(group, "marginal", ("coalition", "player"), (len(values), player_count), float, units)
    for block in row_blocks(len(values)):
        marginal[block] = marginal_contributions(values, np.arange(block.start, block.stop))
    alone = 1 << np.arange(player_count)
    write_array(group, "pint", BY_PLAYER, values[alone], units, "put in one at a time: v({i})")
    toot = values[-1] - values[len(values) - 1 - alone]
    write_array(group, "toot", BY_PLAYER, toot, units, "take out one at a time: v(N) - v(N - i)")
    for name, metric_values in values_by_metric.items():
        shapley = shapley_values(metric_values)
        write_array(group, f"shapley_{variable_name(name)}", BY_PLAYER, shapley, game.metrics[name].units)
        if name == game.metric:
            write_array(group, "shapley", BY_PLAYER, shapley, units, f"Shapley value of the {game.shared.label}")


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
