"""Public functions that take run-file keys get those keys' meanings from the run file's own tables."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from pydantic.fields import FieldInfo

from ..runfile.keys import TABLES

F = TypeVar("F", bound=Callable[..., Any])

_DATA = TABLES["data"].model_fields
#: For each class of keywords.py, the keys that it stands for.
KEYWORDS: dict[str, dict[str, FieldInfo]] = {
    "DataKeys": {key: field for key, field in _DATA.items() if not field.is_required()},
    "ReductionKeys": {key: field for key, field in TABLES["reduction"].model_fields.items() if key != "field_radius"},
    "StatisticsKeys": TABLES["statistics"].model_fields,
    "PlanetKeys": {
        **TABLES["star"].model_fields,
        **TABLES["planets"].model_fields,
        "pixel_scale": _DATA["pixel_scale"],
    },
}
#: The keys of [data] that `detect` takes with an image, and that `import_applefy` takes.
IMAGE_KEYS = ("fwhm", "pixel_scale", "star_center")
IMPORT_KEYS = ("psf_scale", "dit_science", "dit_psf", "nd_transmission", "pixel_scale", "name")
KEYWORDS["DetectKeys"] = {key: _DATA[key] for key in IMAGE_KEYS} | KEYWORDS["StatisticsKeys"]
KEYWORDS["ImportKeys"] = {key: _DATA[key] for key in IMPORT_KEYS} | KEYWORDS["StatisticsKeys"]

_MANUAL_LINK = re.compile(r"\[([^]]+)\]\(\S+\.md[^)]*\)")  # [text](page.md#section)
_LINE_WIDTH = 100  # of a parameter's description


def meaning_of(field: FieldInfo) -> str:
    """Return a key's meaning as one line of plain text, without the manual's links."""
    one_line = " ".join((field.description or "").split())
    return _MANUAL_LINK.sub(r"\1", one_line)


def _is_explained(name: str, docstring: str) -> bool:
    """Say whether a docstring has an entry for a parameter, such as "workers : int" or "cluster, workers : int"."""
    return bool(re.search(rf"^(\w+, )*{name}\b.* : ", docstring, re.MULTILINE))


def _entry(parameter: inspect.Parameter, field: FieldInfo) -> str:
    """Return the docstring's entry for a parameter that is a run-file key."""
    heading = parameter.name
    if parameter.default is not parameter.empty:
        heading += f" : default {parameter.default!r}"
    description = textwrap.fill(meaning_of(field), _LINE_WIDTH)
    return heading + "\n" + textwrap.indent(description, "    ")


def with_keys(keywords: type) -> Callable[[F], F]:
    """Show the keys behind a function's ``**keywords`` in its signature, and explain them in its docstring.

    Its named parameters that are run-file keys are explained too, unless the docstring does that itself.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        fields = {key: field for table in TABLES.values() for key, field in table.model_fields.items()}
        fields |= KEYWORDS[keywords.__name__]  # two tables have a key `name`
        hidden = [
            inspect.Parameter(key, rest.KEYWORD_ONLY, default=field.get_default(call_default_factory=True))
            for key, field in KEYWORDS[keywords.__name__].items()
        ]
        text = inspect.cleandoc(function.__doc__ or "")
        unexplained = [parameter for parameter in (*named, *hidden) if not _is_explained(parameter.name, text)]
        entries = [_entry(parameter, fields[parameter.name]) for parameter in unexplained]
        last_heading = f"**{rest.name}\n"
        function.__doc__ = text.replace(last_heading, "\n".join([*entries, last_heading]))
        function.__signature__ = signature.replace(parameters=[*named, *hidden, rest])  # type: ignore[attr-defined]
        return function

    return decorate
