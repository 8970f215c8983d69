import numpy as np


class Steady:
    def __init__(self, level):
        self.level = level

    def __call__(self, observations):
        return np.full((len(observations), 2), self.level)


def packaged(make_env, seed, steps):
    return Steady(14)
