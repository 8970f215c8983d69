import functools
from dataclasses import dataclass

import numpy as np

from solvers.agents import Recipe

WEIGHTS = np.arange(3.0)


@dataclass
class Settings:
    offset: int = 0


@functools.cache
def first_level():
    from helper import LEVEL

    return LEVEL


def steady(observations):
    return np.full((len(observations), 2), first_level())


def by_seed(make_env, seed, steps):
    level = first_level() + seed + Settings().offset + int(WEIGHTS[0])
    return lambda observations: np.full((len(observations), 2), level)


table = Recipe("Q-learning", num_envs=64, dual={"integral_gain": 0.003})
