"""`make reference` writes the pages of keys, commands and variables from the code, and the keywords for editors."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import get_args

import tomli_w

from hcitasks.api.documented import KEYWORDS, meaning_of
from hcitasks.api.fit import FIT_VARIABLES
from hcitasks.api.occurrence import OCCURRENCE_VARIABLES
from hcitasks.cli import commands
from hcitasks.graphs import variables
from hcitasks.runfile.keys import TABLES
from hcitasks.schema.table import Table
from hcitasks.stages import STAGES
from hcitasks.surveys import leads
from hcitasks.surveys.stages import SURVEY_STAGES

REPO = Path(__file__).parents[1]
GENERATED = "<!-- `make reference` writes this page from the code. -->"

_KEYS_HEADER = "| Key | Default | Meaning |\n|---|---|---|\n"
_OPTIONS_HEADER = "| Option | Default | Meaning |\n|---|---|---|\n"
_VARIABLES_HEADER = "| Variable | Dimensions | Unit | Meaning |\n|---|---|---|---|\n"
_INDENT = "    "  # of a class's body
_LINE_LENGTH = 120  # characters, as pyproject.toml sets it for ruff


def _as_toml(value):
    """Return a single value as it is written in a TOML file."""
    line = tomli_w.dumps({"key": value})
    return line.removeprefix("key = ").strip()


def default_of(field):
    """Return the default of a run-file key, which is a Pydantic field, as Markdown. It is empty if there is none."""
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or value in ([], {}) or isinstance(value, Table):
        return ""
    if isinstance(value, list):
        items = ", ".join(_as_toml(item) for item in value)
        return f"`[{items}]`"
    return f"`{_as_toml(value)}`"


def _key_rows(table):
    """Return a Markdown row for each key of one table of the run file."""
    rows = ""
    for key, field in table.model_fields.items():
        meaning = " ".join(field.description.split())
        rows += f"| `{key}` | {default_of(field)} | {meaning} |\n"
    return rows


def run_file_page():
    """Return docs/run-file.md with the rows under each heading regenerated. The text around them is kept."""
    page = (REPO / "docs" / "run-file.md").read_text(encoding="utf-8")
    for name, table in TABLES.items():
        if f"## [{name}]" not in page:
            page += f"\n## [{name}]\n\n{_KEYS_HEADER}"
        heading_to_header = rf"(?s)(## \[{name}\].*?{re.escape(_KEYS_HEADER)})"
        before, introduction, after = re.split(heading_to_header, page, maxsplit=1)
        after_old_rows = re.sub(r"\A(\|.*\n)*", "", after)
        page = before + introduction + _key_rows(table) + after_old_rows
    return page


def _keyword_entry(key, field):
    """Return the lines of a class's body that declare one keyword and its docstring."""
    meaning = meaning_of(field)
    default = default_of(field)
    if default:
        meaning += f" Default: {default}."
    docstring = textwrap.fill(f'"""{meaning}"""', _LINE_LENGTH - len(_INDENT), break_on_hyphens=False)
    return textwrap.indent(f"{key}: object\n{docstring}\n", _INDENT)


def keywords_module():
    """Return hcitasks/api/keywords.py, from which editors and type checkers know the keywords."""
    text = (
        '"""These classes show editors the keywords of the public functions. `make reference` writes this file."""\n\n'
        "from typing import TypedDict\n"
    )
    for name, fields in KEYWORDS.items():
        extends_statistics = fields.keys() > KEYWORDS["StatisticsKeys"].keys()
        base = "StatisticsKeys" if extends_statistics else "TypedDict"
        inherited = KEYWORDS.get(base, ())
        text += f'\n\nclass {name}({base}, total=False):\n    """These are keys of a run file."""\n\n'
        for key, field in fields.items():
            if key not in inherited:
                text += _keyword_entry(key, field)
    return text


def _option_default(parameter):
    """Return the default of a command's `inspect.Parameter` as Markdown. It is empty if the option is off."""
    value = parameter.default
    if value is None or value is False:
        return ""
    if value is parameter.empty:
        return "required"
    if isinstance(value, tuple):
        value = " ".join(map(str, value))
    return f"`{value}`"


def _option_help(parameter):
    """Return the help text of a command's `inspect.Parameter`, whose annotation is ``Annotated[type, *metadata]``."""
    metadata = get_args(parameter.annotation)[1:]
    return "".join(getattr(item, "help", "") for item in metadata)


def _command_section(name, function):
    """Return the section on the command that ``function`` implements: its usage, its docstring and its options."""
    usage = f"hcitasks {name}"
    rows = ""
    for key, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            option = "--" + key.replace("_", "-")
        else:
            option = key.upper()
            usage += f" {option}"
            if parameter.kind is parameter.VAR_POSITIONAL:
                usage += "..."
        meaning = _option_help(parameter)
        if meaning:
            rows += f"| `{option}` | {_option_default(parameter)} | {meaning} |\n"
    section = f"\n## {name}\n\n`{usage}`\n\n{function.__doc__}\n"
    if rows:
        section += f"\n{_OPTIONS_HEADER}{rows}"
    return section


def commands_page():
    """Return docs/commands.md."""
    text = (
        f"# Commands\n\n{GENERATED}\n\n"
        "The exit status is 0 when a command is done. It is 2 for bad input, with one message that names the cause\n"
        "and the remedy, and 1 for anything else, such as an interruption or a survey in which a target failed.\n"
    )
    for name in commands.app:
        if not name.startswith("-"):  # the app lists flags such as --help among its commands
            text += _command_section(name, commands.app[name].default_command)
    return text


def variables_page():
    """Return docs/variables.md. A registry maps each variable's name to its dimensions, unit and meaning."""
    registries = {
        "Observations, residuals and limits": variables.VARIABLES,
        **{f"The stage to {stage.summary}": stage.variables for stage in STAGES},
        "Surveys": {name: row for stage in SURVEY_STAGES for name, row in stage.variables.items()},
        "`occurrence`": OCCURRENCE_VARIABLES,
        "`detect`": variables.DETECTION,
        "`fit`": FIT_VARIABLES,
        "`compare`": leads._LEADS,
    }
    text = (
        f"# Variables\n\n{GENERATED}\n\nEach has the attributes `units` and `long_name`. "
        "[The results](results.md) says which to quote.\nIn a spectral cube, frames and their tables have `channel` "
        "as a first dimension.\n"
    )
    for title, registry in registries.items():
        text += f"\n## {title}\n\n{_VARIABLES_HEADER}"
        for name, (dims, unit, meaning) in registry.items():
            dimensions = ", ".join(dims.split())
            shown_unit = "" if unit == "1" else unit  # "1" marks a dimensionless variable
            text += f"| `{name}` | {dimensions} | {shown_unit} | {meaning} |\n"
    return text


FILES = {
    "docs/run-file.md": run_file_page,
    "docs/commands.md": commands_page,
    "docs/variables.md": variables_page,
    "hcitasks/api/keywords.py": keywords_module,
}

if __name__ == "__main__":
    for path, make in FILES.items():
        (REPO / path).write_text(make(), encoding="utf-8")
