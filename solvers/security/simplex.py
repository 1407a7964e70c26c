"""The dual simplex method for an LP of a few dense rows and thousands of bounded columns, such as a state's lost load.

    minimise cost . z    such that    matrix (z_up - z_down) <= upper,    0 <= z <= room

Here z is z_up followed by z_down. A large grid has thousands of these LPs, and most take one or two pivots from the
basis of a similar one. That is over before HiGHS has set such an LP up. The caller must confirm the answer.
"""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Floats, Indices

FEASIBILITY = 1e-8
MIN_PIVOT = 1e-11
PRICE_SLACK = 1e-10
"""By so much a row's price may fall below 0. That keeps a tiny pivot from ending the ratio test."""
MAX_INVERSE = 1e13
"""A basis whose inverse has a larger entry counts as singular."""
PIVOTS_PER_ROW = 30


class Basis(NamedTuple):
    """The rows that bind, and as many columns."""

    rows: list[int]
    columns: list[int]


class Vertex(NamedTuple):
    move: Floats
    """z_up - z_down."""
    basis: Basis
    price: Floats
    """Of the rows that bind. It is not negative."""
    pivots: int


def dual_simplex(matrix: Floats, upper: Floats, cost: Floats, room: Floats, start: Basis) -> Vertex | None:
    """None if it finds no optimum. Any basis will do as a start, since every column has two bounds."""
    rows, columns, price = _priced(matrix, cost, start)
    binding = np.empty(matrix.shape)
    binding[: len(rows)] = matrix[rows]
    reduced = cost + _both(price @ binding[: len(rows)])
    inwards = np.where(reduced < 0, -1.0, 1.0) * (room > 0)  # 1 at the lower bound, -1 at the upper, else 0
    inwards[columns] = 0.0
    slack = upper - matrix @ _net(room * (inwards < 0))  # with the basic columns at 0
    for pivots in range(PIVOTS_PER_ROW * len(matrix)):
        entries = _entries(matrix, columns)
        if (inverse := _inverse(entries[rows])) is None:
            return None
        basic, count = inverse @ slack[rows], len(rows)
        excess = np.concatenate([np.maximum(-basic, basic - room[columns]), entries @ basic - slack])
        if excess.max() <= FEASIBILITY:
            (z := room * (inwards < 0))[columns] = basic
            return Vertex(_net(z), Basis(rows, columns), np.maximum(-cost[columns] @ inverse, 0.0), pivots)
        tableau = np.concatenate([inverse, entries @ inverse])
        length = np.sqrt((tableau**2).sum(axis=1) + (np.arange(len(excess)) >= count))  # for the steepest edge
        worst = int((excess * (excess > FEASIBILITY) / length).argmax())
        is_column = worst < count
        side = -1.0 if is_column and basic[worst] < 0 else 1.0
        by_row = -side * tableau[worst]
        by_column = _both(by_row @ binding[:count] + (0.0 if is_column else matrix[worst - count]))
        until_free = np.divide(price + PRICE_SLACK, -by_row, out=np.full(count, np.inf), where=by_row < -MIN_PIVOT)
        step, flipped, entering = _ratio_test(by_column, reduced, inwards, room, excess[worst], until_free)
        if step == np.inf:
            return None
        reduced += step * by_column
        price = np.maximum(price + step * by_row, 0.0)
        moved, change = flipped.tolist(), (inwards[flipped] * room[flipped]).tolist()
        inwards[flipped] *= -1
        if is_column:
            moved.append(leaving := columns.pop(worst))
            change.append(room[leaving] * (side > 0))
            inwards[leaving] = -side * (room[leaving] > 0)
        else:
            binding[count], price = matrix[worst - count], np.append(price, step)
            rows.append(worst - count)
        if entering >= 0:
            moved.append(entering)
            change.append(-room[entering] * (inwards[entering] < 0))
            columns.append(entering)
            inwards[entering] = 0.0
        else:
            free = int(until_free.argmin())
            rows[free], binding[free], price[free] = rows[-1], binding[len(rows) - 1], price[-1]
            rows, price = rows[:-1], price[:-1]
        slack -= _entries(matrix, moved) @ change
    return None


def _ratio_test(
    by_column: Floats, reduced: Floats, inwards: Floats, room: Floats, excess: float, until_free: Floats
) -> tuple[float, Indices, int]:
    """With bound flipping: the step of the prices, the columns that go to their other bound, and the one that enters
    the basis. That is -1 if the price of a row falls to 0 first."""
    rate = -by_column * inwards
    able = np.flatnonzero(rate > MIN_PIVOT)
    rate = rate[able]
    steps, gain = np.maximum(reduced[able] * inwards[able], 0.0) / rate, rate * room[able]
    longest = until_free.min(initial=np.inf)
    near = np.flatnonzero(steps <= steps[gain >= excess].min(initial=longest))
    order = near[np.argsort(steps[near])]
    if (count := int(np.searchsorted(np.cumsum(gain[order]), excess - FEASIBILITY / 10))) == len(order):
        return longest, able[order], -1
    return steps[order[count]], able[order[:count]], int(able[order[count]])


def _priced(matrix: Floats, cost: Floats, start: Basis) -> tuple[list[int], list[int], Floats]:
    """The start without the rows whose prices would be negative, and the prices of the others."""
    rows, columns = list(start.rows), list(start.columns)
    while rows and (inverse := _inverse(_entries(matrix, columns)[rows])) is not None:
        if (price := -cost[columns] @ inverse).min() >= -PRICE_SLACK:
            return rows, columns, np.maximum(price, 0.0)
        del rows[price.argmin()], columns[np.abs(inverse[:, price.argmin()]).argmax()]
    return [], [], np.zeros(0)


def _inverse(square: Floats) -> Floats | None:
    try:
        inverse = np.linalg.inv(square)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.abs(inverse).max(initial=0.0) < MAX_INVERSE else None


def _entries(matrix: Floats, columns: list[int]) -> Floats:
    is_down, own = np.divmod(np.array(columns, dtype=np.int64), matrix.shape[1])
    return matrix[:, own] * (1 - 2 * is_down)


def _both(values: Floats) -> Floats:
    return np.concatenate([values, -values])


def _net(z: Floats) -> Floats:
    return z[: len(z) // 2] - z[len(z) // 2 :]
