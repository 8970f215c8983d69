"""Whatever lies between a policy and the env is played, and the intervals hold the truth."""

import pickle
import re
from functools import cache, partial

import gymnasium as gym
import numpy as np
import pytest
from dense import Dense
from gymnasium import wrappers
from support import DEFAULT, ID, figures, holds, reference

import solvers
from massive_mimo_env import BoxAction, BoxObservation, FlatAction, ScalarCost


@cache
def best():
    return solvers.solve(ID).policy


def greedy(bins):
    return best().act(bins)


def exact(function, target=ID):
    result = solvers.evaluate(target, function)
    assert result.exact
    return result.score


class Mirror(gym.Wrapper):
    def step(self, action):
        return self.env.step(19 - action)


class AtLeast12(gym.Wrapper):
    def step(self, action):
        return self.env.step(np.maximum(action, 12))


def late_score(delay, scenario=DEFAULT, steps=100):
    """The dense sum for `greedy` on observations `delay` slots old, which are zeros at first."""
    dense, optimum = Dense(scenario), solvers.solve(scenario)
    worth = dense.efficiency + (dense.rates - scenario.min_rate) @ optimum.multipliers
    actions = greedy(dense.states) @ [20, 1]
    late = np.einsum("ij,ji->", np.linalg.matrix_power(dense.moves, delay), worth[:, actions]) / len(worth)
    value, blind = (delay * worth[:, actions[0]].mean() + (steps - delay) * late) / steps, worth.mean(axis=0).max()
    return (value - blind) / (optimum.energy_efficiency - blind)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "sync", "async"])
def test_a_plain_wrapper_is_played_in_any_process(mode):
    env = Mirror(gym.make(ID)) if mode is None else gym.make_vec(ID, 2, mode, wrappers=[Mirror])
    assert holds(solvers.evaluate(env, best(), samples=8000), exact(lambda bins: 19 - greedy(bins)))
    env.close()


@pytest.mark.slow
def test_raised_levels_are_scored_as_raised():
    result = solvers.evaluate(AtLeast12(gym.make(ID)), best())
    assert holds(result, exact(lambda bins: np.maximum(greedy(bins), 12)))
    assert "AtLeast12" in result.notes[0] and result.proved_share == 1


@pytest.mark.slow
def test_delayed_observations_are_played():
    result = solvers.evaluate(wrappers.DelayObservation(gym.make(ID), 10), solvers.solve(ID))
    assert holds(result, late_score(10))
    settled = re.search(r"Without the first 20 slots.* about (.*)\.", str(result))[1]
    assert float(settled) == pytest.approx(late_score(10, steps=10**9), abs=0.1)


def test_a_known_class_is_not_trusted_once_it_is_changed():
    class Limit(wrappers.TimeLimit):
        def step(self, action):
            return super().step(19 - action)

    patched = gym.make(ID)
    patched.step = lambda action, step=patched.step: step(19 - action)
    truth = exact(lambda bins: 19 - greedy(bins))
    for env in (Limit(gym.make(ID), 100), patched):
        assert holds(solvers.evaluate(env, greedy, samples=4000), truth)


def test_a_strangers_wrapper_is_not_trusted_for_its_name():
    impostor = type("TimeLimit", (Mirror,), {})
    envs = gym.make_vec(ID, 2, "async", wrappers=[lambda env: impostor(env)])
    assert solvers.evaluate(envs, greedy, samples=2000).score < -5
    envs.close()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_vector_wrappers_are_played_in_every_autoreset_mode(mode):
    envs = wrappers.vector.TransformAction(gym.make_vec(ID, 50, autoreset_mode=mode), lambda a: np.maximum(a, 12))
    assert holds(solvers.evaluate(envs, greedy), exact(lambda bins: np.maximum(greedy(bins), 12)))


def test_known_layers_keep_the_exact_sum():
    env = wrappers.RecordEpisodeStatistics(wrappers.NormalizeReward(ScalarCost(solvers.Scorecard(gym.make(ID)))))
    assert exact(greedy, env) == exact(greedy)
    envs = gym.make_vec(ID, 2, "async", wrappers=[wrappers.RecordEpisodeStatistics, FlatAction])
    assert exact(lambda bins: greedy(bins) @ [20, 1], envs) == exact(greedy)
    envs.close()


@pytest.mark.parametrize(
    "make",
    [
        lambda: BoxAction(BoxObservation(gym.make(ID))),
        lambda: BoxAction(BoxObservation(gym.make_vec(ID, 2))),
        lambda: gym.make(ID, box_action=True, box_observation=True),
    ],
)
def test_boxes_are_scored_exactly(make):
    assert exact(lambda seen: greedy(np.rint(1.5 * seen + 1.5).astype(int)) / 9.5 - 1, make()) == exact(greedy)
    assert solvers.evaluate(make(), best()).score == pytest.approx(1)


def test_playing_leaves_the_bare_env_and_the_global_generators_as_they_were():
    def rollout(interrupt):
        env = gym.make(ID)
        env.reset(seed=1)
        np.random.seed(0)  # noqa: NPY002
        steps = [env.step([3, 4])[:4] for _ in range(50)]
        interrupt(wrappers.DelayObservation(env.unwrapped, 3))
        return [*steps, *(env.step([3, 4])[:4] for _ in range(50)), np.random.random()]  # noqa: NPY002

    np.testing.assert_equal(rollout(partial(solvers.evaluate, policy=best(), samples=500)), rollout(id))


class Late:
    """A model whose state holds its last observations."""

    def __init__(self, delay):
        self.delay = delay

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        past = np.zeros((self.delay, *observation.shape), dtype=int) if state is None else state
        past = np.concatenate([past * ~episode_start[:, None], [observation]])
        return greedy(past[0]), past[1:]


@pytest.mark.slow
def test_a_function_that_hides_a_memory_is_found_out():
    seen = []

    def late(bins):
        seen.append(bins)
        return greedy(seen[-2] if len(seen) > 1 and seen[-2].shape == bins.shape else bins)

    result = solvers.evaluate(ID, late)
    assert not result.exact
    assert result.score == pytest.approx(late_score(1, steps=10**9), abs=0.03)


def nudged(bins):
    return greedy(bins) + (bins[:, :2] == 3) * (bins[:, 2:] == 0)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [False, pytest.param(True, marks=pytest.mark.largest)])
def test_the_default_interval_is_narrow_and_covers_95_times_in_100(memory):
    if memory:
        slow = DEFAULT.replace(doppler=0.002)
        policy, truth = Late(1), late_score(1, slow)
        env = gym.make_vec(ID, 1, scenario=slow, multipliers=0)
    else:
        policy, truth = nudged, exact(nudged)
        env = wrappers.vector.TransformAction(gym.make_vec(ID, 200), np.array)
    results = [solvers.evaluate(env, policy, seed=seed) for seed in range(200)]
    low, high = np.transpose([result.score_interval for result in results])
    print("truth", truth, "covered", np.mean((low <= truth) & (truth <= high)), "widest", (high - low).max() / 2)
    assert truth > 0.9
    assert (high - low).max() <= 0.02
    assert 0.91 <= np.mean((low <= truth) & (truth <= high)) <= 0.985


@pytest.mark.slow
def test_a_fixed_start_is_played_with_its_discount():
    scenario = reference("fixed-start")
    env = gym.make(ID, scenario=scenario, multipliers=0)
    truth = solvers.evaluate(scenario, lambda bins: np.maximum(greedy(bins), 12))
    assert holds(solvers.evaluate(AtLeast12(env), greedy), truth.score)
    with pytest.raises(ValueError, match="max_episode_steps=100"):
        solvers.evaluate(AtLeast12(wrappers.TimeLimit(env, 5)), greedy, samples=100)


def test_a_layer_that_cannot_be_played_is_refused_by_name():
    class Foreign:
        def __init__(self, env):
            self.env, self.unwrapped = env, env.unwrapped

    with pytest.raises(ValueError, match=r"Foreign.*Scorecard"):
        solvers.evaluate(Foreign(gym.make(ID)), greedy)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_scorecard_gives_the_plain_means_of_what_reached_the_env(mode):
    card = solvers.Scorecard(gym.make_vec(ID, 100, autoreset_mode=mode))
    envs, rows = wrappers.vector.TransformAction(card, lambda action: np.maximum(action, 12)), []
    bins, _ = envs.reset(seed=0)
    for _ in range(250):
        bins, *_, info = envs.step(greedy(bins))
        info = info.get("final_info", info)
        rows += [np.column_stack([info["energy_efficiency"], info["rates"]])] if info else []
    result = card.result()
    assert figures(result) == pytest.approx(np.mean(rows, axis=(0, 1)))
    assert result.samples == 100 * len(rows)
    assert holds(result, exact(lambda bins: np.maximum(greedy(bins), 12)))
    card.clear()
    with pytest.raises(ValueError, match="recorded nothing"):
        card.result()


def play(env, seeds):
    for seed in seeds:
        bins, _ = env.reset(seed=seed)
        for _ in range(100):
            bins, *_ = env.step(nudged(bins[None])[0])
    return env


def test_scorecards_pool_and_a_repeated_seed_adds_no_confidence():
    def card(seeds):
        return play(solvers.Scorecard(gym.make(ID)), seeds)

    pooled = solvers.Scorecard.pool([card(range(10)), pickle.loads(pickle.dumps(card(range(10, 30))))])
    assert pooled.score_interval == pytest.approx(card(range(30)).result().score_interval)
    assert holds(pooled, exact(nudged))
    repeated = card([7] * 30).result()
    assert repeated.score_interval is None and "own seed" in str(repeated)
    with pytest.raises(ValueError, match="beneath all other layers"):
        solvers.Scorecard(gym.make_vec(ID, 2, "sync"))


@pytest.mark.slow
def test_per_cell_envs_are_played_through_their_layers():
    pytest.importorskip("pettingzoo")
    from pettingzoo.utils.wrappers import BaseParallelWrapper

    from massive_mimo_env.multiagent import parallel_env

    class Reversed(BaseParallelWrapper):
        def step(self, actions):
            return self.env.step({name: 19 - action for name, action in actions.items()})

    def shared(seen):
        return 10 + seen[:, 1:]

    team = parallel_env()
    assert exact(solvers.per_cell_policy(team, shared), team) == exact(lambda bins: 10 + bins[:, 1::2])
    result = solvers.evaluate(Reversed(team), solvers.per_cell_policy(team, shared), samples=5000)
    assert holds(result, exact(lambda bins: 9 - bins[:, 1::2]))
    assert holds(solvers.evaluate(Reversed(team), best(), samples=5000), exact(lambda bins: 19 - greedy(bins)))
    boxed = BoxAction(BoxObservation(team))
    assert exact(solvers.per_cell_policy(boxed, lambda seen: 0 * seen[:, :1] + 1), boxed) == pytest.approx(
        exact(solvers.full_power_policy(ID))
    )


def test_a_solution_predicts_as_its_policy():
    assert solvers.solve(ID).predict([0, 1, 2, 3])[0].tolist() == greedy(np.array([[0, 1, 2, 3]]))[0].tolist()
