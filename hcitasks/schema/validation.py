"""This module checks values against a `Table`, and turns the first fault into one clear message."""

from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError, ValidationInfo, create_model
from pydantic_core import ErrorDetails

from ..errors import InputError, did_you_mean
from .table import Table, table_of, tables_in

T = TypeVar("T", bound=Table)


@cache
def without_required(model: type[T]) -> type[T]:
    """Return a table like ``model`` in which no key is required, for checking some of its keys by themselves."""
    inner = tables_in(model)
    fields: dict[str, Any] = {
        name: (without_required(inner[name]) if name in inner else field.rebuild_annotation(), None)
        for name, field in model.model_fields.items()
        if field.is_required()
    }
    return create_model(model.__name__, __base__=model, **fields)


def is_override(info: ValidationInfo) -> bool:
    """Say whether the keys that are being checked will be laid over a run file, which may hold what they lack."""
    return bool(info.context and info.context["is_override"])


def _unknown_key_message(model: type[Table], location: list[str]) -> str:
    """Return the message for an unknown key, whose ``location`` is its tables and then its name."""
    *tables, name = location
    owner: Any = model
    for table in tables:
        kind = owner.model_fields[table].annotation
        owner = get_args(kind)[0] if get_args(kind) else kind  # it may be a list of tables
    known = owner.model_fields
    hint = did_you_mean(name, known) or f" The known ones are {', '.join(known)}."
    home = table_of(model, name)
    if home and len(tables) < 2:
        hint = f" Move it under [{home}]."
    where = f" in [{'.'.join(tables)}]" if tables else ""
    return f"unknown key {name!r}{where}.{hint}"


def _message(model: type[Table], error: ErrorDetails) -> str:
    """Reword one of pydantic's errors, so that it names the key and says what to give."""
    location = [part for part in error["loc"] if isinstance(part, str)]
    if error["type"] == "extra_forbidden":
        return _unknown_key_message(model, location)
    if error["type"] == "missing" and isinstance(error["loc"][-1], str):
        return f"{'.'.join(location)} is missing. Add it."
    text = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if error["type"] in ("missing", "too_long", "tuple_type"):
        text = "must be a list of two numbers"
    elif error["type"] == "model_type":
        text = "must be a table of keys"
    elif error["type"] != "value_error":
        text += f", not {error['input']!r:.60}"
    return f"{'.'.join(location)}: {text}." if location else f"{text[0].upper()}{text[1:]}."


def validated(
    model: type[T], values: object, origin: str = "", folder: Path = Path(), *, is_override: bool = False
) -> T:
    """Check ``values`` against a ``model``, with paths relative to ``folder``. Errors start with ``origin``."""
    try:
        return model.model_validate(values, context={"folder": folder, "is_override": is_override})
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda each: each["type"] != "extra_forbidden")  # a typo explains the rest
    text = _message(model, error)
    raise InputError(f"{origin}: {text}" if origin else text)
