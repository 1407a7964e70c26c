"""The part of MATLAB that MATPOWER case files use, interpreted without running anything.

Every value is a matrix. Assignments are evaluated, and any other statement that could change the case is refused.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..errors import MAX_NESTING, InputError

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


MAX_STATEMENTS = 100_000
MIN_WORK, WORK_PER_CHARACTER = 2_000_000, 50
"""How many numbers any case may compute, and how many more for each of its characters."""
STRING = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
REMARK = re.compile(rf"{STRING}|(?P<comment>[%#].*)|(?P<continuation>\.\.\..*\n)")
PUNCTUATION = re.compile(rf"{STRING}|\[[^\[\]'\"{{}}]*+\]|[\[\](){{}};,\n]")
ASSIGNMENT = re.compile(r"([A-Za-z]\w*(?:\.\w+)*+)\s*+([({][^=]*+)?=(?!=)(.*)", re.DOTALL | re.ASCII)
HARMLESS_CALL = re.compile(r"(disp|fprintf|warning)\s*\((?:" + STRING + r"|[\w\s.,]++)*+\)|clc|format\b.*")
BLOCK_OPENERS = ("if", "for", "while", "switch", "try")
# MATPOWER's index functions, with the values that they return, in order.
INDEX_FUNCTIONS = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
        "MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN QC1MAX "
        "QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_ct": (
        "CT_LABEL CT_PROB CT_TABLE CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_ROW CT_COL "
        "CT_CHGTYPE CT_REP CT_REL CT_ADD CT_NEWVAL CT_TLOAD CT_TAREALOAD",
        [1, 2, 3, 1, 2, 3, 4, 5, 6, 4, 5, 6, 1, 2, 3, 7, 7, 8],
    ),
    "idx_cost": ("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, 1, 2, 3, 4, 5]),
}


@dataclass
class CaseFields:
    matrices: dict[str, Floats] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)
    """The names of the fields that were not asked for."""
    version: str = ""
    """Of the format, if the case states it."""
    texts: dict[str, list[str]] = field(default_factory=dict)
    """By field, all strings of its cell array, row by row."""


def read_case_script(text: str, file: str, wanted: tuple[str, ...]) -> CaseFields:
    """The field "" is the result of a function that returns one matrix."""
    code = REMARK.sub(_without_remark, _without_block_comments(text) + "\n")
    script = _Script(wanted, Workspace(MIN_WORK + WORK_PER_CHARACTER * len(code)))
    for count, (offset, statement) in enumerate(_statements(code)):
        try:
            if count >= MAX_STATEMENTS:
                raise NotUnderstood(f"a case may have {MAX_STATEMENTS:,} statements at most")
            if not script.execute(statement):
                break
        except NotUnderstood as error:
            before = code[: offset + error.offset]
            line = 1 + before.count("\n") + before.count(CONTINUATION)
            quoted = " ".join(statement[:60].split())
            raise InputError(f"{file}, line {line}: cannot interpret '{quoted}': {error}") from None
    return script.fields()


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    depth, lines = 0, []
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)


def _without_remark(match: re.Match[str]) -> str:
    return "" if match["comment"] else CONTINUATION if match["continuation"] else match[0]


def _statements(code: str) -> Iterator[tuple[int, str]]:
    """Each statement, with where it begins."""
    depth = begin = 0
    ends = []
    for match in PUNCTUATION.finditer(code):
        depth += (match[0] in ("[", "(", "{")) - (match[0] in ("]", ")", "}"))
        if depth <= 0 and match[0] in (";", ",", "\n"):
            ends.append(match.start())
    for end in (*ends, len(code)):
        if statement := code[begin:end].lstrip():
            yield end - len(statement), statement.rstrip()
        begin = end + 1


class _Script:
    def __init__(self, wanted: tuple[str, ...], workspace: Workspace) -> None:
        self._wanted, self._workspace, self._names = wanted, workspace, workspace.names
        self._version = ""
        self._held_entries = 0
        self._others: dict[str, None] = {}
        self._texts: dict[str, list[str]] = {}
        self._prefix = "chgtab" if wanted == ("",) else "mpc."
        self._has_begun = False
        self._blocks: list[bool | None] = []
        """For each open block, whether its statements run. None where no branch of it does."""

    def fields(self) -> CaseFields:
        matrices = {
            name: self._names[self._prefix + name] for name in self._wanted if self._prefix + name in self._names
        }
        return CaseFields(matrices, list(self._others), self._version, self._texts)

    def execute(self, statement: str) -> bool:
        """False once the case's function has ended."""
        word = re.split(r"\W", statement[:20], maxsplit=1)[0]
        is_first, self._has_begun = not self._has_begun, True
        if word in (*BLOCK_OPENERS, "else", "elseif", "end", "endif", "endfor", "endwhile", "endfunction"):
            return self._control(word, statement)
        if not all(self._blocks):
            return True
        if word == "function" and is_first:
            # Version 1 returns its matrices one by one, and version 2 one structure.
            output = re.match(r"function[\s\[]+(\w+)[\s\]]*=", statement)
            self._prefix = output[1] + ("." if self._wanted != ("",) else "") if output else ""
        elif word in ("function", "return"):
            return False
        elif statement == "define_constants":
            for names, values in INDEX_FUNCTIONS.values():
                self._define(names.split(), values)
        elif (call := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(\w+)(?:\(\))?", statement)) and call[2] in INDEX_FUNCTIONS:
            self._define(call[1].replace(",", " ").split(), INDEX_FUNCTIONS[call[2]][1])
        elif assignment := ASSIGNMENT.fullmatch(statement):
            self._assign(assignment)
        elif not HARMLESS_CALL.fullmatch(statement):
            raise NotUnderstood("only assignments of plain arithmetic are read, and this could change the case")
        return True

    def _control(self, word: str, statement: str) -> bool:
        if word.startswith("end"):
            is_open = bool(self._blocks)
            self._blocks = self._blocks[:-1]
            return is_open
        if word in BLOCK_OPENERS:
            if all(self._blocks) and word != "if":
                raise NotUnderstood(f"'{word}' is not supported")
            self._blocks.append(False if all(self._blocks) else None)
        if not self._blocks or (word == "else" and statement != word):
            raise NotUnderstood("this 'else' is not understood")
        if self._blocks[-1] is False:
            condition = np.ones(1) if word == "else" else evaluate(statement[len(word) :], self._workspace)
            self._blocks[-1] = bool(condition.size and condition.all())
        else:
            self._blocks[-1] = None
        return True

    def _define(self, names: list[str], values: list[int]) -> None:
        self._names |= {name: np.array([[float(value)]]) for name, value in zip(names, values, strict=False)}

    def _assign(self, assignment: re.Match[str]) -> None:
        target, subscripts, source = assignment.groups()
        field_name = target.removeprefix(self._prefix).partition(".")[0] if target.startswith(self._prefix) else None
        if f"{target}." == self._prefix:
            if re.fullmatch(r"\s*(struct(\(\))?|\[\])", source) and not any(
                self._prefix + name in self._names for name in self._wanted
            ):
                return
            raise NotUnderstood("the whole case is replaced here; save the result with MATPOWER's savecase")
        if field_name == "version":
            self._version = source.strip().strip("'\"")
        if self._prefix.endswith(".") and field_name and field_name not in self._wanted:
            if not re.fullmatch(r"\s*(\[[\s;]*\]|\{\s*\})\s*", source):
                self._others[field_name] = None
            if not subscripts and source.lstrip().startswith("{"):
                self._texts[field_name] = [text[1:-1].replace("''", "'") for text in re.findall(STRING, source)]
            return
        self._held_entries -= np.size(self._names.get(target, ()))
        try:
            value = evaluate(source, self._workspace)
            if subscripts:
                self._assign_part(target, subscripts, value)
            else:
                self._names[target] = value
        except NotUnderstood as error:
            if field_name in self._wanted or self._workspace.entries_left < 0:
                raise NotUnderstood(str(error), assignment.start(3) + error.offset) from None
            self._names.pop(target, None)  # a helper variable matters only if it is used
        self._held_entries += np.size(self._names.get(target, ()))
        if self._held_entries > 2 * MAX_ENTRIES:
            raise NotUnderstood(f"a case may hold {2 * MAX_ENTRIES:,} numbers at most")

    def _assign_part(self, target: str, subscripts: str, value: Floats) -> None:
        if target not in self._names:
            raise NotUnderstood(f"{target} is not defined yet")
        matrix, parser = self._names[target], Parser(subscripts, self._workspace)
        with np.errstate(all="ignore"):
            index = parser.subscripts(matrix)
        parser.expect("")
        shape = matrix[index].shape
        if value.size != 1 and np.squeeze(value).shape != np.squeeze(matrix[index]).shape:
            raise NotUnderstood("the two sides differ in size")
        matrix[index] = value if value.size == 1 else value.reshape(shape)
