"""`make reference` writes the pages of keys, commands and variables from the code, and the keywords for editors."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import get_args

import tomli_w

from hcitasks.api.documented import KEYWORDS, meaning_of
from hcitasks.api.occurrence import OCCURRENCE_VARIABLES
from hcitasks.cli import commands
from hcitasks.graphs import companion_graph, variables
from hcitasks.runfile.keys import TABLES
from hcitasks.schema.table import Table
from hcitasks.stages import STAGES
from hcitasks.surveys import leads
from hcitasks.surveys.stages import SURVEY_STAGES

REPO = Path(__file__).parents[1]
GENERATED = "<!-- `make reference` writes this page from the code. -->"


def default_of(field):
    """A key's default as TOML, and empty where that is to do without it."""
    value = field.get_default(call_default_factory=True)
    if field.is_required() or value is None or value in ([], {}) or isinstance(value, Table):
        return "required" * field.is_required()
    items = (tomli_w.dumps({"v": item})[4:].strip() for item in (value if isinstance(value, list) else [value]))
    return f"`[{', '.join(items)}]`" if isinstance(value, list) else f"`{next(items)}`"


def run_file_page():
    """docs/run-file.md, with the table under each heading written anew."""
    page = (REPO / "docs" / "run-file.md").read_text(encoding="utf-8")
    for name, table in TABLES.items():
        rows = "".join(
            f"| `{key}` | {default_of(field)} | {' '.join(field.description.split())} |\n"
            for key, field in table.model_fields.items()
        )
        header = "| Key | Default | Meaning |\n|---|---|---|\n"
        page += "" if f"## [{name}]" in page else f"\n## [{name}]\n\n{header}"
        before, heading, after = re.split(rf"(?s)(## \[{name}\].*?{re.escape(header)})", page, maxsplit=1)
        page = before + heading + rows + re.sub(r"\A(\|.*\n)*", "", after)
    return page


def keywords_module():
    """hcitasks/api/keywords.py, from which editors and type checkers know the keywords."""
    text = (
        '"""These classes show editors the keywords of the public functions. `make reference` writes this file."""\n\n'
        "from typing import TypedDict\n"
    )
    for name, fields in KEYWORDS.items():
        base = "StatisticsKeys" if fields.keys() > KEYWORDS["StatisticsKeys"].keys() else "TypedDict"
        text += f'\n\nclass {name}({base}, total=False):\n    """These are keys of a run file."""\n\n'
        for key in (key for key in fields if key not in KEYWORDS.get(base, ())):
            meaning = meaning_of(fields[key]) + f" Default: {default_of(fields[key])}." * bool(default_of(fields[key]))
            lines = textwrap.fill(f'"""{meaning}"""', 116, break_on_hyphens=False)
            text += f"    {key}: object\n{textwrap.indent(lines, '    ')}\n"
    return text


def _command(name, function):
    usage, rows = [], []
    for key, parameter in inspect.signature(function).parameters.items():
        meaning = "".join(getattr(part, "help", "") for part in get_args(parameter.annotation)[1:])
        flag = f"--{key.replace('_', '-')}" if parameter.kind is parameter.KEYWORD_ONLY else key.upper()
        if not flag.startswith("--"):
            usage.append(flag + "..." * (parameter.kind is parameter.VAR_POSITIONAL))
        default = " ".join(map(str, value)) if isinstance(value := parameter.default, tuple) else str(value)
        default = "" if value is None or value is False else "required" if value is parameter.empty else f"`{default}`"
        rows += [f"| `{flag}` | {default} | {meaning} |\n"] * bool(meaning)
    table = "\n| Option | Default | Meaning |\n|---|---|---|\n" * bool(rows) + "".join(rows)
    return f"\n## {name}\n\n`{' '.join(['hcitasks', name, *usage])}`\n\n{function.__doc__}\n{table}"


def commands_page():
    names = [name for name in commands.app if not name.startswith("-")]
    return (
        f"# Commands\n\n{GENERATED}\n\n"
        "The exit status is 0 when a command is done. It is 2 for bad input, with one message that names the cause\n"
        "and the remedy, and 1 for anything else, such as an interruption or a survey in which a target failed.\n"
    ) + "".join(_command(name, commands.app[name].default_command) for name in names)


def variables_page():
    registries = {
        "Observations, residuals and limits": variables.VARIABLES,
        **{f"The stage to {stage.summary}": stage.variables for stage in STAGES},
        "Surveys": {name: row for stage in SURVEY_STAGES for name, row in stage.variables.items()},
        "`occurrence`": OCCURRENCE_VARIABLES,
        "`detect`": variables.DETECTION,
        "`fit`": companion_graph._VARIABLES,
        "`compare`": leads._LEADS,
    }
    text = (
        f"# Variables\n\n{GENERATED}\n\nEach has the attributes `units` and `long_name`. "
        "[The results](results.md) says which to quote.\nIn a spectral cube, frames and their tables have `channel` "
        "as a first dimension.\n"
    )
    for title, registry in registries.items():
        text += f"\n## {title}\n\n| Variable | Dimensions | Unit | Meaning |\n|---|---|---|---|\n"
        for name, (dims, unit, meaning) in registry.items():
            text += f"| `{name}` | {', '.join(dims.split())} | {unit * (unit != '1')} | {meaning} |\n"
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
