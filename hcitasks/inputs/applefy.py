"""applefy's checkpoint folders: configs_cgrid/exp_ID_*.json and residuals/<method>/residual_ID_*.fits."""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, did_you_mean
from ..types import Array
from .arrays import opened

#: (separation in px, position angle, contrast in mag)
Planet = tuple[float, float, float]

_PLANET_FREE = "0000"


@dataclass(frozen=True)
class Checkpoint:
    planets: dict[Planet, str]  # to the experiment's ID
    methods: dict[int, Path]  # by component count
    name: str

    def file(self, count: int, planet: Planet | None) -> Path:
        return self.methods[count] / f"residual_ID_{self.planets[planet] if planet else _PLANET_FREE}.fits"

    def residual(self, count: int, planet: Planet | None) -> Array:
        with opened(str(self.file(count, planet)), "a residual", (2,), ()) as array:
            return array.read()


def _planets(folder: Path) -> dict[Planet, str]:
    planets = {}
    for path in sorted(folder.glob("configs_cgrid/exp_ID_*.json")):
        try:
            config = json.loads(path.read_bytes())
            if "planet_position" in config:
                _, _, separation, theta = config["planet_position"]  # theta is counter-clockwise from +x
                planet = (
                    round(separation, 9),
                    round((theta - 90) % 360, 6) % 360,
                    round(-2.5 * math.log10(config["flux_ratio"]), 9),
                )
                planets[planet] = path.stem.removeprefix("exp_ID_")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is not one of applefy's experiments ({error!r}). Restore or remove it."
            ) from error
    if not planets:
        raise InputError(
            f"{folder} has no fake planets in configs_cgrid/exp_ID_*.json. Give applefy's checkpoint folder."
        )
    return planets


def read_checkpoint(folder: Path, method: str | None) -> Checkpoint:
    """Methods that differ only in a number of components are taken together."""
    planets = _planets(folder)
    families = dict[str, dict[int, Path]]()
    folders = sorted(path for path in folder.glob("residuals/*") if path.is_dir())
    for path in folders:
        count = re.search(r"\s*\(?(\d+) components?\)?", path.name)
        families.setdefault(path.name.replace(count[0], "") if count else path.name, {})[
            int(count[1]) if count else 0
        ] = path
    chosen = {
        name: {k: path for k, path in paths.items() if method in (None, name, path.name)}
        for name, paths in families.items()
    }
    chosen = {name: paths for name, paths in chosen.items() if paths}
    if len(chosen) != 1:
        raise InputError(
            f"{folder} holds residuals of the methods: "
            f"{', '.join(map(repr, families)) or 'none'}.{did_you_mean(method or '', families)} Choose one "
            "with method."
        )
    [(name, methods)] = chosen.items()
    checkpoint = Checkpoint(planets, dict(sorted(methods.items())), name)
    for file in (checkpoint.file(count, planet) for count in methods for planet in (None, *planets)):
        if not file.is_file():
            raise InputError(f"{file} is missing. Let applefy finish its experiments.")
    return checkpoint
