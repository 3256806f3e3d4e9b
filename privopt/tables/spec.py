"""What a job file may say about a table, and what the product needs from one."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, model_validator


class Settings(BaseModel):
    """A section of the job file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class TableSpec(Settings):
    """Where a table is and how to read it. Each optional key pins a guess."""

    path: str | None = None
    table: str | None = None
    columns: dict[str, str] = {}  # our name: theirs

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.path is not None and self.table is not None:
            raise ValueError("give `path` or `table`, not both")
        return self


@dataclass(frozen=True)
class Column:
    """A column that the product reads. Keys are text; numbers are doubles."""

    name: str
    type: Literal["key", "number"] = "key"
    required: bool = True  # whether the table must have it
    blank: str | float | None = None  # what an empty cell means; None makes it an error
    negative: bool = True  # whether a number may be below zero
    infinite: bool = False


@dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    unique: tuple[str, ...] = ()  # no two rows may agree on all of these that the table has


class RowError(Exception):
    """A fault in a public table, found where file names and row numbers are not at hand.

    `cells` picks out the row by the text of its keys, so that the driver can look it up.
    """

    def __init__(self, table: str, cells: dict[str, str], message: str) -> None:
        super().__init__(table, cells, message)
        self.table, self.cells, self.message = table, cells, message
