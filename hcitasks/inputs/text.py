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
_QUOTED_LENGTH = 120  # characters of a bad line that an error shows


def _read_bytes(path: Path, what: str, limit: int) -> bytes:
    """Return a file's content, unless it has more than ``limit`` bytes. ``what`` names it in errors."""
    subject = f"{path}: the {what}"
    remedy = "Check that this is the right file."
    try:
        check_bytes(subject, path.stat().st_size, limit, remedy)
        with path.open("rb") as file:
            raw = file.read() if path.is_file() else file.read(limit + 1)
        check_bytes(subject, len(raw), limit, remedy)  # a pipe or a device does not tell its size beforehand
    except FileNotFoundError:
        raise MissingFile(f"{subject} does not exist. Check the path.", path) from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the {what} ({error.strerror}). Give a file that you can read.") from None
    return raw


def _encoding_of(raw: bytes) -> str:
    """Return the Unicode encoding of some bytes, judged by their byte-order mark or else by their zeros."""
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return encoding
    if raw.count(0) <= len(raw) / 4:
        return "utf-8"
    # This is UTF-16 without a mark. Each ASCII character has a zero byte, which comes second if it is little-endian.
    zeros_first = raw[::2].count(0)
    zeros_second = raw[1::2].count(0)
    return "utf-16-le" if zeros_second > zeros_first else "utf-16-be"


def read_text(path: Path, what: str, limit: int = MOST_TEXT_BYTES) -> str:
    """Return a file's text with plain newlines and spaces. ``what`` names it in errors, and ``limit`` is in bytes."""
    raw = _read_bytes(path, what, limit)
    try:
        text = raw.decode(_encoding_of(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:  # a binary file is refused below
            warnings.warn(
                f"{path} is not UTF-8, and was read as Windows-1252. Save it as UTF-8.", DataWarning, stacklevel=2
            )
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise InputError(f"{path}: the {what} is not a text file. Check the path, or save it as plain text.")
    text = re.sub("\r+\n?", "\n", text)
    text = text.replace("\ufeff", "").replace("\u200b", "")  # byte-order marks and zero-width spaces
    return text.replace("\xa0", " ")  # no-break spaces


def _describe_syntax_error(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Return the parser's message about a TOML ``text``, with the line that it names and a hint."""
    message = str(error)
    line = ""
    match = re.search(r"line (\d+)", message)
    if match:
        line_number = int(match.group(1))
        lines = text.split("\n")
        line = lines[line_number - 1].strip()[:_QUOTED_LENGTH]
    if "twice" in message or "overwrite" in message:
        hint = "A table or a key may come only once, so merge this one into the first"
    elif "\\" in line:
        hint = "Write paths with / or in 'single quotes'"
    else:
        hint = "Put text in straight quotes, and write decimals with a point"
    if line:
        message += f" in {line!r}"
    return f"{message}. {hint}."


def read_toml(path: Path, what: str) -> Record:
    """Parse a TOML file, and turn a syntax error into a message that quotes the line and gives a hint."""
    text = read_text(path, what, MOST_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: the {what} is nested too deeply. Check that this is the right file.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: the {what} is not valid TOML: {_describe_syntax_error(error, text)}") from None
