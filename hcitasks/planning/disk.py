"""This module refuses a run whose output cannot fit on the disk."""

import shutil
from pathlib import Path

from ..errors import InputError
from .plan import Plan


def check_disk(plan: Plan, out: Path) -> None:
    """Refuse a run whose residuals cannot fit on the disk. Those already stored count as free space."""
    nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    free = shutil.disk_usage(nearest).free
    if plan.disk > free and plan.disk > free + sum(file.stat().st_size for file in out.glob("residuals/*/*/c.*")):
        raise InputError(
            f"{out}: the residuals need about {plan.disk / 1e9:.3g} GB of disk space, "
            f"and {free / 1e9:.3g} GB are free. "
            "Free some, choose another folder, or use fewer planets or a smaller field_radius."
        )
