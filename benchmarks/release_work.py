"""Does the work that is named on each line of its input, and prints the seconds that it took.

The speed benchmark runs this on two releases at once, so it uses only what release 1.3.0 had.
"""

import sys
from collections.abc import Callable
from functools import cache

import numpy as np
from comparing import stepper
from measuring import timed

import solvers
from massive_mimo_env import TASKS
from massive_mimo_env.simulation.model import link_model
from solvers.optimum.tabular.factored import factored_model

DEFAULT = TASKS["MassiveMIMO-v0"].scenario


def _scoring(env_id: str) -> Callable[[], object]:
    scenario = TASKS[env_id].scenario
    own_links = np.arange(scenario.users) * scenario.links_per_user

    def plain_policy(observations: np.ndarray) -> np.ndarray:
        return (15 - observations[:, own_links]).clip(0, 19).astype(int)

    return lambda: solvers.evaluate(env_id, plain_policy)


def _from_scratch(method: Callable[..., object], *arguments: object, **keywords: object) -> Callable[[], object]:
    def work() -> object:
        link_model.cache_clear()
        factored_model.cache_clear()
        return method(DEFAULT.replace(), *arguments, **keywords)

    return work


WORK: dict[str, Callable[[], Callable[[], object]]] = {
    "scoring a plain function, default task": lambda: _scoring("MassiveMIMO-v0"),
    "the same, `ThreeCell`": lambda: _scoring("MassiveMIMO-ThreeCell-v0"),
    "the same, `Queue`": lambda: _scoring("MassiveMIMO-Queue-v0"),
    "the same, `Urban`": lambda: _scoring("MassiveMIMO-Urban-v0"),
    "`solve`, default task": lambda: _from_scratch(solvers.solve, use_cache=False),
    "value iteration, fixed multipliers": lambda: _from_scratch(solvers.lagrangian_values, (0.17, 0.19), 5e-5),
    "5,000 steps through `gym.make`": lambda: stepper("MassiveMIMO-v0", None, 5000, {}),
    "505 steps of 1,024 envs": lambda: stepper("MassiveMIMO-v0", 1024, 505, {}),
    "5,000 steps of `Queue`": lambda: stepper("MassiveMIMO-Queue-v0", None, 5000, {}),
    "2,000 steps of `Traffic`": lambda: stepper("MassiveMIMO-Traffic-v0", None, 2000, {}),
}

if __name__ == "__main__":
    prepared = cache(lambda name: WORK[name]())
    print(solvers.__file__, flush=True)
    for line in sys.stdin:
        print(timed(prepared(line.strip()))[0], flush=True)
