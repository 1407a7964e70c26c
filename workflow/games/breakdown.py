"""Shapley values by cause. Each coalition's value is a sum over its causes, so each Shapley value is too."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Floats, Indices
from .reduction import Result, shapley_by_row
from .table import GameTable

MAX_VALUES_AT_ONCE = 1 << 22


class Grouping(NamedTuple):
    labels: Sequence[str]
    of_cause: Indices
    """Each cause's position among the labels."""


def broken_down(
    table: GameTable, by_solve: Mapping[str, Floats], shares: Sequence[Floats], groupings: Mapping[str, Grouping]
) -> Iterator[Result]:
    """`shares` are by solve, as in an Outcome. A worst case counts wholly for the cause in which it lies."""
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
        used, found = np.flatnonzero(np.diff(by_label.indptr)), np.zeros((len(game.players), len(labels)))
        for first in range(0, len(used) * bool(game.players), step := max(MAX_VALUES_AT_ONCE // len(rows), 1)):
            values = (counts @ by_label[:, (some := used[first : first + step])]).toarray().T
            found[:, some] = shapley_by_row(game, members, game.sign * (values - values[:, :1]))[0].T + 0.0
        yield Result(name, (name,), np.array(labels, dtype=str))
        yield Result(f"shapley_by_{name}", ("player", name), found, game.shared.units, f"what each {name} adds")
