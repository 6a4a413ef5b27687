"""One small sweep of a fixed gain, in six blocks of 16 runs, which the sweep tests share."""

import functools
import warnings

from held_gain import SCENARIO

import sqjax

AXES = {"learner.gain[0,1]": {"linspace": [3.5, 12, 6]}, "plant.x0": {"sample": 16, "seed": 3}}
STUDY = SCENARIO.replace({"sweep": AXES})
BLOCK = 16


def sweep(scenario=STUDY, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqjax.SqjaxWarning)
        return sqjax.sweep(scenario, **{"block_size": BLOCK, "progress": False, **options})


@functools.cache
def undisturbed():
    return sweep()
