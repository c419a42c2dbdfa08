"""This module checks values against a `Table`, and turns the first fault into one clear message."""

from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError, ValidationInfo, create_model
from pydantic_core import ErrorDetails

from ..errors import InputError, did_you_mean
from .table import Table, table_of, tables_in

TableType = TypeVar("TableType", bound=Table)


@cache
def without_required(model: type[TableType]) -> type[TableType]:
    """Return a table like ``model`` in which no key is required, for checking some of its keys by themselves."""
    inner_tables = tables_in(model)
    fields: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        if field.is_required():
            annotation = without_required(inner_tables[name]) if name in inner_tables else field.rebuild_annotation()
            fields[name] = (annotation, None)  # with the default None
    return create_model(model.__name__, __base__=model, **fields)


def is_override(info: ValidationInfo) -> bool:
    """Say whether the keys that are being checked will override those of a run file, which may hold what they lack."""
    return bool(info.context and info.context["is_override"])


def _unknown_key_message(model: type[Table], location: list[str]) -> str:
    """Return the message for an unknown key, whose ``location`` is its tables and then its name."""
    *tables, name = location
    owner: Any = model
    for table in tables:
        owner = owner.model_fields[table].annotation
        if get_args(owner):  # a list of tables
            owner, *_ = get_args(owner)
    known = owner.model_fields
    right_table = table_of(model, name)
    is_nested = len(tables) > 1  # as in [compute.chunks], whose keys are not confused with those of other tables
    if right_table and not is_nested:
        hint = f" Move it under [{right_table}]."
    else:
        hint = did_you_mean(name, known) or f" The known ones are {', '.join(known)}."
    where = f" in [{'.'.join(tables)}]" if tables else ""
    return f"unknown key {name!r}{where}.{hint}"


def _message(model: type[Table], error: ErrorDetails) -> str:
    """Reword one of pydantic's errors, so that it names the key and says what to give."""
    location = [part for part in error["loc"] if isinstance(part, str)]  # without the indices into lists
    key = ".".join(location)
    kind = error["type"]
    if kind == "extra_forbidden":
        return _unknown_key_message(model, location)
    if kind == "missing" and isinstance(error["loc"][-1], str):  # a key, and not an item of a pair
        return f"{key} is missing. Add it."

    text = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if kind in ("missing", "too_long", "tuple_type"):
        text = "must be a list of two numbers"
    elif kind == "model_type":
        text = "must be a table of keys"
    elif kind != "value_error":  # the package's own validators give whole messages
        text += f", not {error['input']!r:.60}"
    if location:
        return f"{key}: {text}."
    return f"{text[0].upper()}{text[1:]}."


def validated(
    model: type[TableType], values: object, origin: str = "", folder: Path = Path(), *, is_override: bool = False
) -> TableType:
    """Check ``values`` against a ``model``, with paths relative to ``folder``. Errors start with ``origin``.

    With ``is_override``, the values will override those of a run file, and so need not be complete.
    """
    try:
        return model.model_validate(values, context={"folder": folder, "is_override": is_override})
    except ValidationError as failure:
        errors = failure.errors()
    # A mistyped key explains the other errors, so it is the one to report.
    unknown_keys = [error for error in errors if error["type"] == "extra_forbidden"]
    first_error, *_ = unknown_keys or errors
    text = _message(model, first_error)
    raise InputError(f"{origin}: {text}" if origin else text)
