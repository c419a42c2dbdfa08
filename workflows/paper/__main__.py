"""Reproduce the experiments of Bonse et al. 2023 on one page: python workflows/paper [RUN.toml] --out paper."""

import argparse
import base64
import html
import io
import sys
import warnings
from pathlib import Path

import data_experiments
import noise_experiments
from matplotlib.figure import Figure

import hcitasks as hci

HEAD = """<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>Bonse et al. 2023, reproduced</title>
<link rel="icon" href="data:,"><body style="font: 15px/1.5 system-ui, sans-serif; max-width: 960px; margin: 2em auto">
<h1>Bonse et al. 2023, reproduced</h1>"""


def section(title: str, figure: Figure, finding: str) -> str:
    print(f"{title}: {finding}", flush=True)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    image = f'<img width="100%" alt="{html.escape(title)}" src="{source}">'
    return f"<h2>{html.escape(title)}</h2><p>{html.escape(finding)}</p>{image}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_file", nargs="?", help="the observation; a simulated one by default")
    parser.add_argument("--out", type=Path, default=Path("paper"))
    parser.add_argument(
        "--draws", type=int, default=10**7, help="of each Monte Carlo experiment; the paper has 1e8 to 1e9"
    )
    parser.add_argument("--small", action="store_true", help="few draws and a coarse grid, as a quick check")
    arguments = parser.parse_args()
    observation = (
        hci.open_observation(arguments.run_file) if arguments.run_file else hci.observation(**hci.simulate(100, 75))
    )
    draws = 50_000 if arguments.small else arguments.draws
    # The experiments show unresolved tails and wide correlations on purpose, so those warnings are expected.
    warnings.simplefilter("ignore", hci.DataWarning)
    parts = [HEAD, f"<p>The observation is {html.escape(arguments.run_file or 'simulated')}.</p>"]
    parts += [section(str(run.__doc__), *run(draws)) for run in noise_experiments.EXPERIMENTS]
    study = data_experiments.study(observation, 1 if arguments.small else 0.5)
    parts += [section(str(run.__doc__), *run(study)) for run in data_experiments.EXPERIMENTS]
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "paper.html").write_text("\n".join(parts), encoding="utf-8")
    print(f"Page: {arguments.out / 'paper.html'}")


if __name__ == "__main__":
    try:
        main()
    except hci.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
