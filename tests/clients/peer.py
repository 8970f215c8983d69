"""Scores on the default task by a dense sum or a plain loop, for the recipes' own to be checked against."""

import gymnasium as gym
import numpy as np
from dense import Dense
from support import DEFAULT, ID

DENSE = Dense(DEFAULT)
STATES = DENSE.states
WORTH = DENSE.efficiency + (DENSE.rates - DEFAULT.min_rate) @ gym.make(ID).unwrapped.multipliers
BLIND = WORTH.mean(axis=0).max()
SPAN = WORTH.max(axis=1).mean() - BLIND
LEARNED = -2  # a random policy scores -25.7


def floats(bins):
    return (bins / 1.5 - 1).astype(np.float32)


def compare(result, score, error, least):
    spread = 1e-5 if result.exact else result.score_interval[1] - result.score_interval[0]
    print(f"Checked: {result.score:.4f} ± {spread / 2:.4f} against {score:.4f} ± {2 * error:.4f}")
    assert abs(result.score - score) <= np.hypot(spread, 4 * error)
    assert least is None or score > least


def summed(result, act, boxes=False, least=LEARNED):
    """`act` answers all states at once, as floats, with levels, flat actions or, with `boxes`, floats."""
    actions = act(floats(STATES))
    levels = np.rint(9.5 * (actions.clip(-1, 1) + np.ones(1))).astype(int) if boxes else actions
    value = WORTH[np.arange(256), levels @ [20, 1] if levels.ndim > 1 else levels].mean()
    compare(result, (value - BLIND) / SPAN, 0, least)


def looped(result, act):
    """`act` takes floats and its last state, and gives levels and its next state."""
    envs, state, regret = gym.make_vec(ID, 1000), None, 0
    bins, _ = envs.reset(seed=1)
    for _ in range(100):
        levels, state = act(floats(bins), state)
        worth = WORTH[bins @ [64, 16, 4, 1]]
        regret = regret + (worth.max(axis=1) - worth[np.arange(1000), levels @ [20, 1]]) / 100 / SPAN
        bins = envs.step(levels)[0]
    compare(result, 1 - regret.mean(), regret.std() / 1000**0.5, LEARNED)


def refused(call):
    try:
        call()
    except ValueError as error:
        assert "Scorecard" in str(error), error
    else:
        raise AssertionError("it was not refused")
