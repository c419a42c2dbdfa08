"""One more planet in the release: baseline.py RUN_FILE CONTRASTS REDUCTION, in its environment. It prints seconds.

Only the planets' own tasks are timed, so the store and the scheduler are left out, in its favour.
"""

import json
import sys
import time
import warnings

import dask
from dask.callbacks import Callback

import hcitasks as hci

warnings.simplefilter("ignore")
contrasts, reduction = map(json.loads, sys.argv[2:])
marks = []


def mark(key, *_):
    if dask.utils.key_split(key).startswith("reduce"):
        marks.append(time.perf_counter())


observation = hci.open_observation(sys.argv[1])
planets = hci.reduce(observation, separations=[64], contrasts=contrasts, position_angles=1, **reduction)
with Callback(pretask=mark, posttask=mark):
    dask.get(dict(planets["planet_residual"].data.dask), planets["planet_residual"].data.__dask_keys__())
print((sum(marks[1::2]) - sum(marks[::2])) / len(contrasts))
