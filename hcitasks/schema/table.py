"""A `Table` is one table of a run file. Its keys are its fields, and the docstring below each is its meaning."""

import ast
import inspect
import itertools
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """A Table is a checked, frozen table of a run file, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def tables_in(model: type[Table]) -> dict[str, type[Table]]:
    """Return those keys of a table that are tables themselves."""
    kinds = {name: field.annotation for name, field in model.model_fields.items()}
    return {name: kind for name, kind in kinds.items() if inspect.isclass(kind) and issubclass(kind, Table)}


def table_of(model: type[Table], key: str) -> str | None:
    """Return the name of the first of a model's tables that has a key."""
    return next((name for name, table in tables_in(model).items() if key in table.model_fields), None)


@cache
def _meanings(file: str) -> dict[tuple[str, str], str]:
    """Return the docstring below each field in a source file, by the names of its class and of itself."""
    meanings = {}
    for table in ast.parse(Path(file).read_text(encoding="utf-8")).body:
        if isinstance(table, ast.ClassDef):
            for key, text in itertools.pairwise(table.body):
                if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr):
                    meanings[table.name, ast.unparse(key.target)] = inspect.cleandoc(ast.literal_eval(text.value))
    return meanings


def describe_keys(tables: Iterable[type[Table]]) -> None:
    """Make the docstring below each key its description. pydantic can, but parses the file again for each table."""
    for table in tables:
        classes = [each.__name__ for each in table.mro()]
        for (owner, key), meaning in _meanings(inspect.getfile(table)).items():
            if owner in classes:
                table.model_fields[key].description = meaning
