"""This module refuses a run whose output cannot fit on the disk."""

import shutil
from pathlib import Path

from ..errors import InputError
from .plan import Plan


def check_disk(plan: Plan, out: Path) -> None:
    """Refuse a run whose residuals cannot fit in the folder ``out``. Those already stored count as free space."""
    folders = (out.absolute(), *out.absolute().parents)
    nearest_existing = next(folder for folder in folders if folder.exists())
    free = shutil.disk_usage(nearest_existing).free
    if plan.disk <= free:
        return
    stored = sum(chunk_file.stat().st_size for chunk_file in out.glob("residuals/*/*/c.*"))
    if plan.disk > free + stored:
        raise InputError(
            f"{out}: the residuals need about {plan.disk / 1e9:.3g} GB of disk space, "
            f"and {free / 1e9:.3g} GB are free. "
            "Free some, choose another folder, or use fewer planets or a smaller field_radius."
        )
