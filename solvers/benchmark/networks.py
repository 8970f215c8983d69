"""The networks of the live suite. Each of four families gives a network for any number.

A network is drawn again until each limit that is set binds, its optimum is certified or proved where it can be, and
its span is at least 2% of its objective. Every drawn value is rounded, so a number gives the same network on every
machine. Networks 0 to 4 are for tests, and come with the package.
"""

import itertools
import math
import zlib
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from massive_mimo_env import TASKS, Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.baselines import full_power_policy
from solvers.optimum import known
from solvers.optimum.dispatch import exact_method_for, scorer_for, solve
from solvers.optimum.per_slot.optimum import MAX_BOXES, effort_for, tuning_observations
from solvers.optimum.per_slot.solver import slot_solver
from solvers.optimum.sampling import TUNING, sample_links, stream
from solvers.progress import track

_LEAST_SPAN = 0.02  # as a share of the objective
_LEAST_PROVED_SHARE = 0.999
_LEAST_MULTIPLIER = 1e-6
_FAST_DOPPLER = 0.1  # at the paper's 0.02, a run would hold too few independent slots
_URBAN_SLOTS = 8000  # behind the minimum rates
_LOAD_SLOTS = 200


class _Draws:
    """Rounded random numbers. They use only `Generator.random`, whose stream NumPy keeps from release to release."""

    def __init__(self, family: str, number: int, attempt: int) -> None:
        self._rng = np.random.default_rng([zlib.crc32(family.encode()), number, attempt])

    def between(self, low: float, high: float, digits: int = 2) -> float:
        return round(low + (high - low) * self._rng.random(), digits)

    def log_between(self, low: float, high: float, digits: int) -> float:
        return round(low * (high / low) ** self._rng.random(), digits)

    def hardware(self) -> dict[str, float]:
        return {"antennas": int(self.log_between(32, 256, 0)), "circuit_power_mw": self.log_between(3, 30, 1)}

    def drop_seed(self) -> int:
        return math.floor(2**31 * self._rng.random())


def _two_cells(draws: _Draws) -> tuple[Scenario, Floats]:
    """A scenario without limits, and rates that lie 30 to 70% of the way from its optimum's to those of full power."""
    scenario = Scenario().replace(drop_seed=draws.drop_seed(), doppler=_FAST_DOPPLER, **draws.hardware())
    free_rates = solve(scenario, use_cache=False).rates
    loud_rates = exact_method_for(Task(scenario)).evaluate(scenario, full_power_policy(scenario), True).metrics.rates
    shares = np.array([draws.between(0.3, 0.7) for _ in range(scenario.users)])
    return scenario, free_rates + shares * (loud_rates - free_rates)


def _default(draws: _Draws) -> Task:
    scenario, rates = _two_cells(draws)
    return Task(scenario.replace(min_rate=rates.round(2)))


def _queue(draws: _Draws) -> Task:
    scenario, rates = _two_cells(draws)
    loads = (0.84 * rates).round(2)
    limits = {"min_rate": (0.995 * loads).round(5), "max_delay_slots": draws.between(2, 3, 1)}
    return Task(scenario.replace(load=loads, packet_size=loads / 2, **limits))


def _urban(draws: _Draws) -> Task | None:
    """The multipliers are drawn, and the limits are the rates that they give. So no search for them is needed."""
    task = TASKS["MassiveMIMO-Urban-v0"].replace(None, None, min_rate=0, **draws.hardware())
    scenario = task.scenario
    usual_multiplier = draws.log_between(0.4, 1.6, 2) / scenario.circuit_powers_mw[0]
    multipliers = tuple(
        round(float(usual_multiplier) * draws.log_between(0.4, 2.5, 2), 4) for _ in range(scenario.users)
    )
    solver = slot_solver(task)
    if effort_for(solver, np.array(multipliers)).boxes < MAX_BOXES:  # some slots of a short trial were not proved
        return None
    observations = tuning_observations(solver, _URBAN_SLOTS)
    levels = solver.best(observations, np.array(multipliers), MAX_BOXES).levels
    task = task.replace(min_rate=solver.metrics(observations, levels).rates.mean(axis=0).round(2))
    known.remember_multipliers(task, multipliers)
    return task


def _traffic(draws: _Draws) -> Task:
    """As in the registered task, a user gets one packet a slot, with 88% of its mean rate when all send at 5 mW."""
    task = TASKS["MassiveMIMO-Urban-v0"].replace(min_rate=0, roaming=False, drop_seed=draws.drop_seed())
    task = task.replace(None, None, **draws.hardware())
    loads = np.maximum(0.88 * rates_at_5_mw(task), 0.05).round(2)
    return task.replace(load=loads, packet_size=loads, max_delay_slots=draws.between(3, 5, 1))


def rates_at_5_mw(task: Task) -> Floats:
    """Each user's mean rate when all send at 5 mW, on a task with continuous gains and without queues."""
    one_level = task.replace(power_levels=1, max_power_mw=5)
    links = sample_links(one_level, _LOAD_SLOTS, stream(0, TUNING))
    levels = np.zeros((len(links), task.scenario.users), dtype=np.int64)
    return full_buffer_metrics(one_level.model.outcomes(links, levels)).rates.mean(axis=0)


FAMILIES: Mapping[str, Callable[[_Draws], Task | None]] = {
    "Default": _default,
    "Queue": _queue,
    "Urban": _urban,
    "Traffic": _traffic,
}


def is_fit_for_the_suite(task: Task) -> bool:
    """Whether a network has a score, binding limits, a proved optimum where it can, and a wide enough span."""
    scorer = scorer_for(task)
    reference = scorer.usable_reference
    if reference is None or reference.why_no_strict_score or reference.proved_share < _LEAST_PROVED_SHARE:
        return False
    all_bind = (reference.multipliers[task.scenario.cost_scales > 0] > _LEAST_MULTIPLIER).all()
    return bool(all_bind) and reference.span >= _LEAST_SPAN * abs(reference.value)


@lru_cache(maxsize=64)
def drawn_task(family: str, number: int) -> Task:
    """A network as its family's rule draws it, whether it is stored or not."""
    attempts = (FAMILIES[family](_Draws(family, number, attempt)) for attempt in itertools.count())
    with track(f"Drawing {network_name(family, number)}"):
        return next(task for task in attempts if task is not None and is_fit_for_the_suite(task))


def network_name(family: str, number: int) -> str:
    """What tables and folders call a network."""
    return f"{family}-{number}"


def live_task(family: str, number: int) -> Task:
    """A network of the live suite. It is the same on every machine.

    A network that is not a test network has to be solved when it is first drawn, which can take a minute.

    Args:
        family: "Default", "Queue", "Urban" or "Traffic".
        number: The test networks are 0 to 4. Tune on 100 and up.

    Returns:
        The task, for `solvers.play_live` or for anything else that takes one.

    Example:
        >>> live_task("Default", 0).scenario.users
        2
    """
    family = checks.choice("family", family, FAMILIES)
    number = checks.integer("number", number, 0, 2**63 - 1)
    name = network_name(family, number)
    return known.stored_task(name) if name in known.stored_networks() else drawn_task(family, number)
