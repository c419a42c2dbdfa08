"""This module reads text files as people save them: in any usual encoding, with any line ending."""

import codecs
import re
import tomllib
import warnings
from pathlib import Path

from ..errors import DataWarning, InputError, MissingFile
from ..types import Record
from .sizes import MOST_TEXT_BYTES, MOST_TOML_BYTES, check_bytes

#: The byte-order marks of each encoding. UTF-32 is tried first, since its little-endian mark starts with UTF-16's.
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}


def read_text(path: Path, what: str, limit: int = MOST_TEXT_BYTES) -> str:
    """Return a file's text with plain newlines and spaces. ``what`` names it in errors, and ``limit`` is in bytes."""
    subject, remedy = f"{path}: the {what}", "Check that this is the right file."
    try:
        check_bytes(subject, path.stat().st_size, limit, remedy)
        with path.open("rb") as file:
            raw = file.read() if path.is_file() else file.read(limit + 1)
        check_bytes(subject, len(raw), limit, remedy)  # a pipe or a device does not tell its size beforehand
    except FileNotFoundError:
        raise MissingFile(f"{path}: the {what} does not exist. Check the path.", path) from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the {what} ({error.strerror}). Give a file that you can read.") from None
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:  # UTF-16 without a mark: in ASCII, every other byte is 0
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warnings.warn(
                f"{path} is not UTF-8, and was read as Windows-1252. Save it as UTF-8.", DataWarning, stacklevel=2
            )
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise InputError(f"{path}: the {what} is not a text file. Check the path, or save it as plain text.")
    return re.sub("\r+\n?", "\n", text).replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")


def read_toml(path: Path, what: str) -> Record:
    """Parse a TOML file, and turn a syntax error into a message that quotes the line and gives a hint."""
    text = read_text(path, what, MOST_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: the {what} is nested too deeply. Check that this is the right file.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:120] if number else ""
        hint = "Put text in straight quotes, and write decimals with a point"
        if "\\" in line:
            hint = "Write paths with / or in 'single quotes'"
        if "twice" in str(error) or "overwrite" in str(error):
            hint = "A table or a key may come only once, so merge this one into the first"
        raise InputError(f"{path}: the {what} is not valid TOML: {error}{line and f' in {line!r}'}. {hint}.") from None
