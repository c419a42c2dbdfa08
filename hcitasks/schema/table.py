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
    for name, table in tables_in(model).items():
        if key in table.model_fields:
            return name
    return None


@cache
def _field_docstrings(file: str) -> dict[tuple[str, str], str]:
    """Return the docstring below each field in a source file, by (class name, field name)."""
    module = ast.parse(Path(file).read_text(encoding="utf-8"))
    classes = [node for node in module.body if isinstance(node, ast.ClassDef)]
    docstrings = {}
    for class_node in classes:
        for statement, following in itertools.pairwise(class_node.body):
            if isinstance(statement, ast.AnnAssign) and isinstance(following, ast.Expr):
                field_name = ast.unparse(statement.target)
                text = ast.literal_eval(following.value)
                docstrings[class_node.name, field_name] = inspect.cleandoc(text)
    return docstrings


def describe_keys(tables: Iterable[type[Table]]) -> None:
    """Make the docstring below each key its description. pydantic can, but parses the file again for each table."""
    for table in tables:
        class_and_bases = [base.__name__ for base in table.mro()]
        docstrings = _field_docstrings(inspect.getfile(table))
        for (class_name, key), docstring in docstrings.items():
            if class_name in class_and_bases:
                table.model_fields[key].description = docstring
