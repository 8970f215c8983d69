"""The parts of the speed benchmark for queues in large networks."""

import math
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
from comparing import Row, agree, command_seconds, stepper, versus
from measuring import alone, duration, race, timed
from traffic_figures import with_load

import solvers
from massive_mimo_env import Scenario, Task
from massive_mimo_env.compiling import vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from massive_mimo_env.simulation.simulator import Simulator
from massive_mimo_env.tasks import TASKS
from solvers.optimum.large_queues.chains import QueueCounts
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.large_queues.simulation import ENVS_PER_GROUP, GROUPS, QueueSimulation
from solvers.optimum.large_queues.values import UserValues, slot_value, slot_values
from solvers.optimum.sampling import SCORING, TUNING, stream

TRAFFIC_ID = "MassiveMIMO-Traffic-v0"
TRAFFIC = TASKS[TRAFFIC_ID]
_DECISIONS = 200
_CHECKED_SLOTS = {7: 1_600_000, 19: 1_600_000, 70: 800_000}  # by the number of cells
_PIECE_STEPS = 250


@vectorised
def _plain_ascent(
    signal: Floats, heard: Floats, queues: Ints, powers_mw: Floats, values: UserValues, levels: Ints
) -> float:
    """Compiled coordinate ascent, which computes every user's value for every level that it tries."""
    users = len(levels)
    total = -np.inf
    noise = np.empty(users)
    moved = True
    while moved:
        moved = False
        for user in range(users):
            for other in range(users):
                noise[other] = 1.0
                for sender in range(users):
                    noise[other] += heard[other, sender] * powers_mw[levels[sender]] * (sender != user)
            present = best = levels[user]
            for level in range(len(powers_mw)):
                levels[user] = level
                value = 0.0
                for other in range(users):
                    sinr = (
                        signal[other]
                        * powers_mw[levels[other]]
                        / (noise[other] + heard[other, user] * powers_mw[level])
                    )
                    capacity = values.packets_per_nat[other] * math.log(1 + sinr)
                    value += slot_value(values, other, queues[other], levels[other], capacity)
                if value > total + 1e-9:
                    total = value
                    best = level
            levels[user] = best
            moved = moved or best != present
    return total


def _visited(task: Task, policy: AscentPolicy) -> Observations:
    """Observations from the policy's own long run."""
    rng = stream(0, TUNING)
    simulator = Simulator(task.scenario, task.channel, (_DECISIONS,))
    simulator.reset(rng)
    for _ in range(40):
        simulator.step(policy.act(simulator.state), rng)
    return simulator.state


def _one_at_a_time(policy: AscentPolicy, observations: Observations) -> Ints:
    return np.vstack([policy.act(observation[None]) for observation in observations])


def beside_peers() -> Iterator[Row]:
    policy = solvers.adp_policy(TRAFFIC)
    scenario = TRAFFIC.scenario
    observations = _visited(TRAFFIC, policy)
    queues = observations[:, scenario.links :].astype(np.int64)
    gains = policy.known_gains(observations)
    signal = np.ascontiguousarray(gains[..., 0])
    heard = np.ascontiguousarray(gains[..., 1:])  # with pilots, every user hears all

    def plain() -> Floats:
        slots = zip(signal, heard, queues, strict=True)
        return np.array(
            [_plain_ascent(*slot, scenario.powers_mw, policy.values, np.full(scenario.users, 12)) for slot in slots]
        )

    levels = _one_at_a_time(policy, observations)
    rates = full_buffer_metrics(TRAFFIC.model.outcomes(observations[:, : scenario.links], levels)).rates
    our_values = slot_values(policy.values, queues, levels, rates / scenario.packet_sizes).sum(axis=1)
    agree("The mean slot values", our_values.mean(), plain().mean(), 1e-4)
    ours, theirs = race(9, partial(_one_at_a_time, policy, observations), plain)
    yield versus(
        "a decision of the reference, `Traffic`",
        ours / _DECISIONS,
        "plain coordinate ascent, compiled",
        theirs / _DECISIONS,
    )
    for count, steps, work in ((None, 2000, "one step of `Traffic`"), (256, 101, "the same, of 256 envs")):
        # The same drop, so that `Urban` is not slowed by placing its users anew.
        one_drop = {"roaming": False, "drop_seed": 29, "multipliers": 0, "max_episode_steps": 1000}
        ours, theirs = race(
            15, stepper(TRAFFIC_ID, count, steps, {}), stepper("MassiveMIMO-Urban-v0", count, steps, one_drop)
        )
        yield versus(work, ours / steps, "`Urban`, on one drop", theirs / steps)


def _growing_task(cells: int) -> Task:
    radio = TASKS["MassiveMIMO-Urban-v0"].scenario
    drop = radio.replace(cells=cells, wrap_around=cells <= 19, roaming=False, drop_seed=100, min_rate=0)
    return with_load(drop, 0.88)


def _longest_delays(task: Task, policy: AscentPolicy, slots: int) -> tuple[float, float]:
    """In a new run: by the plain means of queues and packets, and by each queue's chain, which has less noise."""
    scenario = task.scenario
    simulation = QueueSimulation(task, stream(0, SCORING))
    simulation.run(policy, _PIECE_STEPS)
    counts = QueueCounts.empty(scenario)
    sums = []
    for _ in range(slots // (GROUPS * ENVS_PER_GROUP * _PIECE_STEPS)):
        records = simulation.run(policy, _PIECE_STEPS)
        counts = QueueCounts.total([counts, *(record.counts for record in records)])
        sums += [record.env_sums.sum() for record in records]
    plain = Metrics.stack(sums).sum()
    return plain.delays_slots(scenario).max(), counts.metrics(scenario).delays_slots(scenario).max()


def _bracket_cost(cells: int) -> tuple[float, float, solvers.BracketedOptimum]:
    task = _growing_task(cells)
    solvers.estimate_optimum(Task(Scenario(load=4, max_delay_slots=4), "block"), 100)  # loads the compiled kernels
    seconds, found = timed(partial(solvers.estimate_optimum, task))
    assert isinstance(found, solvers.BracketedOptimum)
    return seconds, solvers.seconds_per_decision(task, found.policy), found


def growth() -> Iterator[Row]:
    for cells, slots in _CHECKED_SLOTS.items():
        task = _growing_task(cells)
        (seconds, decision, found), peak = alone(_bracket_cost, cells)
        assert isinstance(found.policy, AscentPolicy)
        plain, by_chains = _longest_delays(task, found.policy, slots)
        yield (
            str(task.scenario.users),
            duration(seconds),
            f"{found.score_ceiling:.2f}",
            f"{plain:.2f} / {by_chains:.2f}",
            duration(decision),
            f"{peak:,.0f}",
        )


def scores() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        times = [command_seconds("evaluate", "adp", "--env", TRAFFIC_ID, NUMBA_CACHE_DIR=folder) for _ in range(2)]
    yield f"`{TRAFFIC_ID}`, scoring `adp`", *map(duration, times)
