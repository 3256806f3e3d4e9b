"""The bytes of an MPS, QPS or LP file, gzipped or not, to a Model."""

import codecs
import gzip
import tempfile
import unicodedata
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path, PurePosixPath

from privopt.errors import InputError
from privopt.problems.model import Model
from privopt.problems.mps import NOT_CONTINUOUS, MpsError, read_mps
from privopt.problems.programs import texts
from privopt.solver import highs

_GZIP_MARK = b"\x1f\x8b"


def read_model(path: str, content: bytes, maximize: bool | None = None) -> Model:
    """Reads LP format if the name ends in .lp or .lp.gz, else MPS. Raises InputError.

    `maximize` gives the sense of a file that states none, and must agree with one that does.
    """
    text = _text(path, content)
    try:
        is_lp = PurePosixPath(path.lower().removesuffix(".gz")).suffix == ".lp"
        model, states_sense = (_read_lp(path, text), True) if is_lp else read_mps(text)
    except MpsError as error:
        raise InputError(f"{path}, {error}") from None
    if not len(model.variables):
        raise InputError(f"{path}: the model has no variables. Check that it was saved in full.")
    if maximize is None or maximize == model.program.maximize:
        return model
    if states_sense:
        sense = "maximises" if model.program.maximize else "minimises"
        raise InputError(
            f"{path} says that it {sense}, but problem.maximize is {str(maximize).lower()}. "
            "Remove that key, or change the file."
        )
    return replace(model, program=replace(model.program, maximize=maximize))


def _text(path: str, content: bytes) -> str:
    """Unix lines in the Unicode form that records' keys have."""
    try:
        content = gzip.decompress(content) if content.startswith(_GZIP_MARK) else content
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip data is damaged or cut short. Copy it again.") from None
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the model as UTF-8, or as gzip of that.")
    return "\n".join(unicodedata.normalize("NFC", text).splitlines()) + "\n"


def _read_lp(path: str, text: str) -> Model:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.lp")
        copy.write_text(text, encoding="utf-8")
        try:
            program, variables, rows, discrete = highs.read_lp(copy)
        except ValueError as error:
            complaint = str(error).replace(str(copy), path)
            raise InputError(f"{path} cannot be read as it is written: {complaint}") from None
    if discrete:
        raise InputError(
            f'{path}: variable "{discrete[0]}" is integer or semi-continuous, {NOT_CONTINUOUS}'
        )
    if repeated := [name for name, count in Counter(rows).items() if count > 1]:
        raise InputError(f'{path}: two constraints are named "{repeated[0]}". Rename one.')
    return Model(program, texts(variables), texts(rows))
