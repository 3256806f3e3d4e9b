"""Java's archive of Spark's classes, already parsed and verified, which local mode starts from.

Java checks that an archive was made by itself and from the same jars, and otherwise does without.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from privopt.errors import InputError

VARIABLE = "PRIVOPT_CLASS_ARCHIVE"

_QUIET = "-Xlog:cds*=off"  # else Java writes to standard output


def archive_path() -> Path:
    """By default in Python's environment: it holds code, so no one else should write to it."""
    chosen = os.environ.get(VARIABLE)
    return Path(chosen or Path(sys.prefix, "share", "privopt", "spark.jsa")).absolute()


def reading_options() -> list[str]:
    path = archive_path()
    if not os.access(path, os.R_OK):
        return []
    return [f"-XX:SharedArchiveFile={path}", "-XX:+VerifySharedSpaces", _QUIET]


def as_a_suspect() -> str:
    """For the error when Java does not start."""
    return f" If they are right, delete {archive_path()}." if reading_options() else ""


def writing_options(path: Path) -> list[str]:
    return [f"-XX:ArchiveClassesAtExit={path}", _QUIET]


@contextmanager
def new_archive() -> Iterator[Path]:
    """Where Java must write it. No job sees it before the block has ended well."""
    path = archive_path()
    way_out = f"Set {VARIABLE} to another file, here and for your jobs."
    if os.pathsep in str(path):
        raise InputError(f'{path}: Java takes "{os.pathsep}" to part two archives. {way_out}')
    if path.suffix != ".jsa" or path.is_dir():
        raise InputError(f"{path}: an archive is a file whose name ends in .jsa. {way_out}")
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). {way_out}") from None
    try:
        yield draft
        with draft.open("rb") as file:
            os.fsync(file.fileno())  # Java crashes on an archive that is cut short
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
