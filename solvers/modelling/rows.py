"""Linear rows that are written term by term, and bounds that grow with a project's size. What is ABSENT is left out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Floats, Indices
from . import costs, links
from .program import ABSENT, Program


def sized_columns(program: Program, size: Indices, bare: tuple[Floats, Floats], full: tuple[Floats, Floats]) -> Indices:
    """Columns whose lower and upper bounds go from `bare` to `full` as their size goes from 0 to 1."""
    is_sized = size != ABSENT
    lower = np.where(is_sized, np.minimum(bare[0], full[0]), bare[0])
    upper = np.where(is_sized, np.maximum(bare[1], full[1]), bare[1])
    columns = program.variables(lower.shape, lower, upper)
    rows = sized_rows(program, size, bare, full, only_sized=True)
    add_terms(program, rows, columns, 1.0)
    return columns


def sized_rows(
    program: Program, size: Indices, bare: tuple[Floats, Floats], full: tuple[Floats, Floats], only_sized: bool = False
) -> Indices:
    """Empty rows whose bounds go from `bare` to `full` with their size: by side, where that has its own slope."""
    start, end = np.array(bare), np.array(full)
    slope = np.subtract(end, start, out=np.zeros(start.shape), where=(end != start) & (size != ABSENT))
    is_split = slope[0] != slope[1]
    lower = np.array([start[0], np.full(is_split.shape, -np.inf)])
    upper = np.array([np.where(is_split, np.inf, start[1]), start[1]])
    where = np.array([np.ones_like(is_split), is_split]) & (np.isfinite(lower) | np.isfinite(upper))
    rows = empty_rows(program, lower, upper, where=where & ((slope != 0) | (not only_sized)))
    add_terms(program, rows, size, -slope)
    return rows


def empty_rows(
    program: Program, lower: ArrayLike, upper: ArrayLike, constant: ArrayLike = 0.0, where: ArrayLike = True
) -> Indices:
    return program.place(links.bounded_sum, where=where, lower=lower, upper=upper, constant=constant)["sum"]


def add_terms(program: Program, rows: Indices, columns: Indices, factor: ArrayLike) -> None:
    is_there = (rows != ABSENT) & (columns != ABSENT) & np.not_equal(factor, 0)
    program.place(links.term, where=is_there, amount=columns, factor=factor, added=rows)


def add_product(program: Program, rows: Indices, matrix: Any, columns: Indices) -> None:
    """By state, a sparse matrix times the columns."""
    entries = matrix.tocoo()
    add_terms(program, rows[:, entries.row], columns[:, entries.col], entries.data)


def add_cost(program: Program, columns: Indices, price: ArrayLike) -> None:
    program.place(costs.linear, where=(columns != ABSENT) & np.not_equal(price, 0), amount=columns, price=price)
