"""MPS and QPS files, in free or fixed format.

HiGHS reads these too, but guesses where a file is unclear: it takes "1,5" for 1, skips entries in
unknown rows, and mistakes a numeric set name for a row. Here each such line is read or refused.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal

import numpy as np
from scipy import sparse

from privopt.exact import Floats
from privopt.problems.model import Model
from privopt.problems.programs import texts
from privopt.solver.program import Program

NOT_CONTINUOUS = "but only continuous variables can be solved for. Relax it, or remove it."

_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_INFINITE = 1e30  # the format's way to write infinity
_SENSES = {"MAX": True, "MAXIMIZE": True, "MIN": False, "MINIMIZE": False}
_HEADERS_WITH_VALUES = ("OBJSENSE", "OBJNAME", "QCMATRIX", "QSECTION", "CSECTION")
_DISCRETE_BOUNDS = {"BV": "binary", "LI": "integer", "UI": "integer", "SC": "semi-continuous"}

Entries = dict[tuple[int, int], float]


class MpsError(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


def read_mps(text: str) -> tuple[Model, bool]:
    """The model, and whether the file states its sense. Raises MpsError.

    Names with spaces need the fixed columns. If neither format fits, the fault that is reported
    is that of the one that got further.
    """
    faults = []
    for split in (str.split, _fixed_fields):
        try:
            return _Parser().read(text, split)
        except MpsError as fault:
            faults.append(fault)
    raise max(faults, key=lambda fault: fault.line)


def _fixed_fields(line: str) -> list[str]:
    fields = [field for start, end in _FIXED_FIELDS if (field := line[start:end].strip())]
    if " ".join(fields).split() != line.split():
        raise ValueError("the line does not keep to the fixed columns that names with spaces need.")
    return fields


class _Parser:
    """A method for each section takes one line's fields, and raises ValueError on a fault."""

    def __init__(self) -> None:
        self.rows: dict[str, int] = {}
        self.senses: list[str] = []
        self.variables: dict[str, int] = {}
        self.entries: Entries = {}
        self.quadratic: Entries = {}
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.set_names: dict[str, str] = {}
        self.objective_name: str | None = None
        self.maximize: bool | None = None
        self.section = ""
        self.is_integer = False

    def read(self, text: str, split: Callable[[str], list[str]]) -> tuple[Model, bool]:
        sections: dict[str, Callable[[list[str]], None]] = {
            "NAME": lambda fields: None,
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "BOUNDS": self._bound,
            **dict.fromkeys(("RHS", "RANGES"), self._side),
            **dict.fromkeys(("QUADOBJ", "QMATRIX"), self._curvature),
        }
        lines = text.splitlines()
        for number, line in enumerate(lines, 1):
            if line.strip().upper() == "ENDATA":
                break
            if line.strip() == "*SENSE:Maximize":  # how PuLP states it
                self.maximize = True
            if not line.strip() or line.lstrip().startswith("*"):
                continue
            with _at_line(number):
                if self._is_header(line):
                    word, *value = line.split()
                    self.section = word.upper()
                    if self.section not in sections:
                        raise ValueError(f'"{word}" is none of the sections {", ".join(sections)}.')
                    if value:
                        sections[self.section](value)
                else:
                    sections[self.section](split(line))
        else:
            raise MpsError(len(lines), "the file ends without ENDATA. Was it cut short?")
        with _at_line(number):
            return self._model(), self.maximize is not None

    def _is_header(self, line: str) -> bool:
        """Free format need not indent its data, so a header is told by its words."""
        word, *value = line.upper().split()
        if self.section in ("", "NAME"):
            return True
        if value:
            return word in _HEADERS_WITH_VALUES and not line[0].isspace()
        return word not in _SENSES and (self.section, self.objective_name) != ("OBJNAME", None)

    def _sense(self, fields: list[str]) -> None:
        self.maximize = _SENSES.get(" ".join(fields).upper())
        if self.maximize is None:
            raise ValueError(f'OBJSENSE is "{" ".join(fields)}", but must be MAX or MIN.')

    def _objective(self, fields: list[str]) -> None:
        self.objective_name = " ".join(fields)

    def _row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise ValueError("a line of ROWS must hold N, L, G or E, then a name.")
        if fields[1] in self.rows:
            raise ValueError(f'row "{fields[1]}" is declared twice. Rename one.')
        self.rows[fields[1]] = len(self.senses)
        self.senses.append(fields[0].upper())

    def _column(self, fields: list[str]) -> None:
        name, *rest = fields
        if rest and rest[0].upper() == "'MARKER'":
            self.is_integer = "INTORG" in rest[-1].upper()
            return
        if self.is_integer:
            raise ValueError(f'variable "{name}" is integer, {NOT_CONTINUOUS}')
        variable = self.variables.setdefault(name, len(self.variables))
        for row, text in self._pairs(rest, self.rows, "ROWS"):
            if (row, variable) in self.entries:
                raise ValueError(f'variable "{name}" is listed twice in one row. Keep one entry.')
            self.entries[row, variable] = _number(text)

    def _side(self, fields: list[str]) -> None:
        if len(fields) % 2:
            self._one_set(fields.pop(0))
        for row, text in self._pairs(fields, self.rows, "ROWS"):
            if row in self.sides[self.section]:
                raise ValueError(f"{self.section} lists a row twice. Keep one entry.")
            self.sides[self.section][row] = _limit(text)

    def _bound(self, fields: list[str]) -> None:
        kind, *rest = fields
        kind, value = kind.upper(), math.nan
        is_valued = kind in ("LO", "UP", "FX")
        if len(rest) == 3 or (len(rest) == 2 and (is_valued or rest[1] not in self.variables)):
            value = _limit(rest.pop())
        if len(rest) not in (1, 2) or (is_valued and math.isnan(value)):
            raise ValueError("a line of BOUNDS must hold a type, a set, a variable and a value.")
        if len(rest) == 2:
            self._one_set(rest[0])
        if kind in _DISCRETE_BOUNDS:
            raise ValueError(f'variable "{rest[-1]}" is {_DISCRETE_BOUNDS[kind]}, {NOT_CONTINUOUS}')
        if not is_valued and kind not in ("FR", "MI", "PL"):
            raise ValueError(f'the bound type "{kind}" must be LO, UP, FX, FR, MI or PL.')
        variable = _declared(rest[-1], self.variables, "COLUMNS")
        if kind in ("LO", "FX", "FR", "MI"):
            self.lower[variable] = value if is_valued else -math.inf
        if kind in ("UP", "FX", "FR", "PL"):
            self.upper[variable] = value if is_valued else math.inf

    def _curvature(self, fields: list[str]) -> None:
        """QUADOBJ lists one triangle of Q, and QMATRIX both."""
        first = _declared(fields[0], self.variables, "COLUMNS")
        for second, text in self._pairs(fields[1:], self.variables, "COLUMNS"):
            if (first, second) in self.quadratic:
                raise ValueError(f"{self.section} lists this pair twice. Keep one entry.")
            self.quadratic[first, second] = _number(text)
            if self.section == "QUADOBJ":
                self.quadratic[second, first] = _number(text)

    def _pairs(
        self, fields: list[str], known: dict[str, int], section: str
    ) -> Iterator[tuple[int, str]]:
        if len(fields) not in (2, 4):
            raise ValueError(f"a line of {self.section} must end in one or two names with values.")
        for name, text in zip(fields[::2], fields[1::2], strict=True):
            yield _declared(name, known, section), text

    def _one_set(self, name: str) -> None:
        if self.set_names.setdefault(self.section, name) != name:
            raise ValueError(f'{self.section} has a second set, "{name}". Keep only one.')

    def _model(self) -> Model:
        width, senses = len(self.variables), np.array(self.senses, dtype=str)
        matrix = _matrix(self.entries, len(senses), width)
        quadratic = _matrix(self.quadratic, width, width)
        if (quadratic != quadratic.T).nnz:
            raise ValueError("QMATRIX is not symmetric. For one triangle, call it QUADOBJ.")
        objective = np.flatnonzero(senses == "N")[:1].tolist()
        if self.objective_name is not None:
            objective = [_declared(self.objective_name, self.rows, "ROWS")]
        kept = np.flatnonzero(senses != "N")
        limits = np.array([self._row_limits(row) for row in kept.tolist()]).reshape(-1, 2)
        program = Program(
            cost=matrix[objective].sum(axis=0),
            matrix=matrix[kept],
            row_lower=limits[:, 0],
            row_upper=limits[:, 1],
            exact=np.zeros(len(kept), bool),
            lower=_vector(self.lower, width, 0.0),
            upper=_vector(self.upper, width, math.inf),
            quadratic=quadratic,
            offset=0.0 - sum(self.sides["RHS"].get(row, 0.0) for row in objective),
            maximize=bool(self.maximize),
        )
        return Model(program, texts(self.variables), texts(self.rows)[kept])

    def _row_limits(self, row: int) -> tuple[float, float]:
        sense, side = self.senses[row], self.sides["RHS"].get(row, 0.0)
        width = self.sides["RANGES"].get(row, 0.0 if sense == "E" else math.inf)
        if sense != "E":
            width = abs(width) if sense == "G" else -abs(width)
        if math.isinf(width):
            return (side, width) if width > 0 else (width, side)
        far_side = float(Decimal(str(side)) + Decimal(str(width)))
        return min(side, far_side), max(side, far_side)


@contextmanager
def _at_line(number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise MpsError(number, str(error)) from None


def _declared(name: str, known: dict[str, int], section: str) -> int:
    if name not in known:
        raise ValueError(f'"{name}" is not declared in {section}. Add it, or correct the spelling.')
    return known[name]


def _number(text: str) -> float:
    if math.isinf(number := _limit(text)):
        raise ValueError(f"the coefficient {text} counts as infinite. Keep it below 1e30.")
    return number


def _limit(text: str) -> float:
    try:
        number = float(text.upper().replace("D", "E"))  # Fortran writes 1D3 for 1E3
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise ValueError(f'"{text}" is not a number. Write numbers like 1234.5 or 1.2e3.')
    return number if abs(number) < _INFINITE else math.copysign(math.inf, number)


def _matrix(entries: Entries, height: int, width: int) -> sparse.csr_array:
    rows, columns = np.array(list(entries), np.int64).reshape(-1, 2).T
    values = np.array(list(entries.values()), np.float64)
    return sparse.csr_array((values, (rows, columns)), shape=(height, width))


def _vector(values: dict[int, float], length: int, default: float) -> Floats:
    return np.array([values.get(index, default) for index in range(length)], np.float64)
