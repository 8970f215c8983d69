"""Finding out whether a stranger's policy depends on the present observation alone."""

import numpy as np

from massive_mimo_env import Task
from solvers.basics.sampling import some_states
from solvers.policies.players import Habit, Player, Turn

_ANSWERS = 8192  # the fewest that a test compares
_STAYING = 0.8  # states linger, as they do in an episode


def tested_habit(player: Player, task: Task, greedy: bool, rows: int, steps: int) -> Habit:
    """The habit of a player that speaks the env's own spaces. A rare exception can pass unnoticed.

    It is asked about the same states again and again, in other rows and after other states. The test has the
    `rows` of the play that may follow, and lasts whole episodes of `steps`, so a memory stays in step.
    """
    habit = player.habit(greedy)
    if player.trusted or habit is Habit.MEMORY:
        return habit
    greedy, rng = greedy or habit is not Habit.FIXED, np.random.default_rng(0)  # known draws are left out
    calls = steps * -(-max(_ANSWERS // rows, 100) // steps)
    states = some_states(task, max(2, rows * calls // 20), rng)
    answers, asked = np.full((len(states), task.scenario.users), -1), rng.integers(len(states), size=rows)
    differs = False
    for call in range(calls):
        if call % steps == 0 and differs:
            break
        asked = np.where(rng.random(rows) < _STAYING, asked, rng.integers(len(states), size=rows))
        levels = player.answer(states[asked], Turn(greedy, rng, np.full(rows, call % steps == 0)))
        new = answers[asked, 0] < 0
        answers[asked[new]] = levels[new]
        differs |= bool((answers[asked] != levels).any())
    if differs or player.habit(greedy) is Habit.MEMORY:
        return Habit.MEMORY
    return habit
