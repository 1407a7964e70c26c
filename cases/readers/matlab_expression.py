"""The arithmetic that MATPOWER case files use, evaluated without running anything. Every value is a matrix."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..limits import MAX_NESTING

MAX_ENTRIES = 20_000_000
CONTINUATION = "\v"
"""Stands for a `...` and its newline: white space that still counts as a line."""
TOKEN = re.compile(
    r"[ \t\v]*((?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|[^ \t\v])",
    re.ASCII,
)
CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class NotUnderstood(Exception):
    """The text goes beyond plain arithmetic. `offset` is where, within it."""

    def __init__(self, cause: str, offset: int = 0) -> None:
        super().__init__(cause)
        self.offset = offset


@dataclass
class Workspace:
    """A script's variables, and how many more numbers it may compute. That bounds both its time and its memory."""

    entries_left: int
    names: dict[str, Floats] = field(default_factory=dict)

    def spend(self, entries: int, offset: int = 0) -> None:
        self.entries_left -= entries
        if self.entries_left < 0:
            raise NotUnderstood("the case computes far more numbers than a file of its size can need", offset)


def evaluate(text: str, workspace: Workspace) -> Floats:
    """The result shares no memory with a variable."""
    if (plain := _plain_matrix(text)) is not None:
        return plain
    parser = Parser(text, workspace)
    with np.errstate(all="ignore"):
        value = parser.expression()
    parser.expect("")
    return value


def _plain_matrix(text: str) -> Floats | None:
    """The quick way for a matrix of nothing but numbers."""
    if not re.fullmatch(r"\s*\[(?:[-+\d.eE\s,;]++|Inf)*+\]\s*", text, re.ASCII):
        return None
    lines = text.strip()[1:-1].replace(",", " ").replace(";", "\n").split("\n")
    try:
        return np.array([cells for line in lines if (cells := line.split())], dtype=float, ndmin=2)
    except ValueError:
        return None


class Parser:
    def __init__(self, text: str, workspace: Workspace) -> None:
        self._text, self._names, self._workspace = text, workspace.names, workspace
        self._depth = 0
        self._in_matrix = False
        self._end_means: int | None = None
        self._next_at = 0
        self._token = ""
        self._take()

    def expect(self, token: str) -> None:
        if self._token != token:
            raise self._error(f"unexpected '{self._token}'" if self._token else f"'{token}' is missing")
        self._take()

    def expression(self) -> Floats:
        value = self._sum()
        if self._token != ":":
            return value
        self._take()
        first, last = self._scalar(value), self._scalar(self._sum())
        if not abs(last - first) < MAX_ENTRIES:
            raise self._error("the range is too long")
        count = max(int(np.floor(last - first + 1e-10)) + 1, 0)
        self._spend(count)
        return np.array(first + np.arange(count), ndmin=2)

    def subscripts(self, matrix: Floats) -> tuple[Indices, Indices]:
        """Read `(rows, columns)`, as an index into the matrix."""
        self.expect("(")
        outer = self._in_matrix, self._end_means
        axes = []
        for size, closer in zip(matrix.shape, ",)", strict=True):
            self._in_matrix, self._end_means = False, size
            if self._token == ":":
                self._take()
                self._spend(size)
                numbers = np.arange(1.0, size + 1)
            else:
                numbers = self.expression().ravel()
            if not np.all((numbers >= 1) & (numbers <= size) & (numbers == np.floor(numbers))):
                raise self._error(f"an index is outside 1 to {size}")
            axes.append(numbers.astype(np.int64) - 1)
            self.expect(closer)
        self._in_matrix, self._end_means = outer
        self._check_size(entries := len(axes[0]) * len(axes[1]))
        self._spend(entries)
        return axes[0][:, None], axes[1][None, :]

    def _take(self) -> str:
        taken, match = self._token, TOKEN.match(self._text, self._next_at)
        self._token, self._at = (match[1], match.start(1)) if match else ("", len(self._text))
        self._follows_space = self._at > self._next_at
        self._next_at = self._at + len(self._token)
        return taken

    def _error(self, cause: str) -> NotUnderstood:
        return NotUnderstood(cause, self._at)

    def _spend(self, entries: int) -> None:
        self._workspace.spend(entries, self._at)

    def _check_size(self, entries: int) -> None:
        if entries > MAX_ENTRIES:
            raise self._error(f"a matrix may have {MAX_ENTRIES:,} entries at most")

    def _scalar(self, value: Floats) -> float:
        if value.size != 1:
            raise self._error("a single number is needed here")
        return float(value[0, 0])

    def _sum(self) -> Floats:
        value = self._product()
        while self._token in ("+", "-"):
            # In a matrix, [1 -2] has two entries, while [1 - 2] and [1-2] have one.
            if self._in_matrix and self._follows_space and not self._text[self._next_at : self._next_at + 1].isspace():
                break
            value = self._apply(self._take(), value, self._product())
        return value

    def _product(self) -> Floats:
        value = self._signed(self._power)
        while self._token in ("*", "/", ".*", "./"):
            value = self._apply(self._take(), value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        sign = 1
        while self._token in ("+", "-"):
            sign *= -1 if self._take() == "-" else 1
        value = operand()
        self._spend(value.size)
        return sign * value

    def _power(self) -> Floats:
        value = self._primary()
        while self._token in ("^", ".^", "'"):
            symbol = self._take()
            value = value.T if symbol == "'" else self._apply(symbol, value, self._signed(self._primary))
        return value

    def _apply(self, symbol: str, left: Floats, right: Floats) -> Floats:
        is_algebra = {"*": left.size != 1 != right.size, "/": right.size != 1, "^": left.size != 1 or right.size != 1}
        if is_algebra.get(symbol):
            raise self._error(f"'{symbol}' between matrices is not supported")
        if left.shape != right.shape and left.size != 1 != right.size:
            raise self._error("the sizes of two matrices differ")
        self._spend(max(left.size, right.size))
        return OPERATORS[symbol[-1]](left, right)

    def _primary(self) -> Floats:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._error(f"brackets are nested too deeply; the limit is {MAX_NESTING}")
        if self._token == "(":
            value = self._parenthesised()
        elif self._token == "[":
            value = self._matrix()
        elif re.match(r"\.?[0-9]", self._token):
            value = np.array([[float(re.sub("[dD]", "e", self._take()))]])
        else:
            value = self._named()
        self._depth -= 1
        return value

    def _parenthesised(self) -> Floats:
        self.expect("(")
        in_matrix, self._in_matrix = self._in_matrix, False
        value = self.expression()
        self._in_matrix = in_matrix
        self.expect(")")
        return value

    def _named(self) -> Floats:
        name = self._token
        if name in self._names:
            self._take()
            is_indexed = self._token == "(" and not (self._in_matrix and self._follows_space)
            return self._names[name][self.subscripts(self._names[name])] if is_indexed else self._names[name]
        if name in FUNCTIONS:
            self._take()
            return FUNCTIONS[name](self._parenthesised())
        constant = self._end_means if name == "end" else CONSTANTS.get(name)
        if constant is None:
            raise self._error(f"'{name}' is not a known number or function" if name else "a value is missing")
        self._take()
        return np.array([[float(constant)]])

    def _matrix(self) -> Floats:
        self.expect("[")
        in_matrix, self._in_matrix = self._in_matrix, True
        rows: list[Floats] = []
        cells: list[Floats] = []
        entries = 0
        while self._token != "]" or cells:
            if self._token in (";", "\n", "]") and cells:
                if len({len(cell) for cell in cells}) > 1:
                    raise self._error("the parts of this row differ in height")
                rows.append(np.hstack(cells))
                cells = []
                if rows[-1].shape[1] != rows[0].shape[1]:
                    raise self._error(f"this row has {rows[-1].shape[1]} entries, and the first has {rows[0].shape[1]}")
            elif self._token in (",", ";", "\n"):
                self._take()
            elif (cell := self.expression()).size:
                cells.append(cell)
                entries += cell.size
                self._check_size(entries)
                if self._token not in (",", ";", "\n", "]") and not self._follows_space:
                    self.expect("]")
        self._in_matrix = in_matrix
        self._take()
        return np.vstack(rows) if rows else np.zeros((1, 0))
