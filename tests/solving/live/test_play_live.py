"""`play_live`: its sums against a plain loop, the twin, and the rules of the one network."""

import copy
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from support import ID

import solvers
from massive_mimo_env import TASKS, ScalarCost, Scenario, Task
from solvers.agents import Recipe
from solvers.benchmark import live_task
from solvers.optimum.dispatch import required_score_reference

ROAMING = Task(Scenario(link_states=1, power_levels=6, roaming=True, min_rate=0), "block")
NETWORKS = {"Default": live_task("Default", 0), "Queue": live_task("Queue", 0)}


def recording(choose, seen):
    def learn(make_env, seed, steps):
        env = make_env()
        observation, _ = env.reset()
        for _ in range(steps):
            next_observation, _, _, _, info = env.step(choose(observation))
            seen.append({"observation": observation, **info})
            observation = next_observation

    return learn


def constant(level):
    return lambda observations: np.full((len(observations), 2), level)


@pytest.mark.parametrize("task", NETWORKS.values(), ids=NETWORKS)
def test_the_score_and_the_curves_are_those_of_a_plain_loop(task):
    slots, own, twins = 1250, [], []
    reference = required_score_reference(task)
    result = solvers.play_live(task, recording(lambda seen: [9 + seen[0], 14], own), seed=3, slots=slots)

    def recorded_twin(make_env, seed, steps):
        original = make_env.network.play
        make_env.network.play = lambda levels: twins.append(original(levels))
        return solvers.play_live(task, "optimum", slots=1).policy

    assert solvers.play_live(task, recorded_twin, seed=3, slots=slots).live_score == 1
    count = len(reference.multipliers)
    objective, costs = (np.array([slot[key] for slot in own]) for key in ("energy_efficiency", "costs"))
    best_objective, best_costs = np.array(twins)[:, 0], np.array(twins)[:, 6 : 6 + count]
    loss = best_objective.mean() - objective.mean()
    for rho, cost, best in zip(reference.multipliers, costs.mean(axis=0), best_costs.mean(axis=0), strict=True):
        beyond = cost - min(max(cost, min(0, best)), max(0, best))
        loss += rho * (cost - best) + 2 * rho * max(0, beyond) - rho * beyond
    assert result.live_score == pytest.approx(1 - loss / reference.span, rel=1e-5)

    assert result.slots.tolist() == [*range(100, 1201, 100), 1250]
    scales = task.scenario.cost_scales
    for index, end in enumerate(result.slots):
        assert result.regret[index] == pytest.approx((best_objective - objective)[:end].sum())
        for shares, whole, windowed in (
            (costs / scales, result.violation, result.window_violation),
            (best_costs / scales, result.twin_violation, result.twin_window_violation),
        ):
            windows = [np.maximum(shares[first : min(first + 500, end)].sum(axis=0), 0) for first in range(0, end, 500)]
            assert whole[index] == pytest.approx(max(0, shares[:end].sum(axis=0).max()))
            assert windowed[index] == pytest.approx(np.sum(windows, axis=0).max())
    assert f"{result.live_score:.3f}" in str(result)


@pytest.mark.parametrize("task", [ID, NETWORKS["Queue"], ROAMING])
def test_the_optimum_gets_1(task):
    policy = required_score_reference(task).policy()
    assert solvers.play_live(task, policy, seed=1, slots=1000).live_score == 1


@pytest.mark.parametrize("task", [NETWORKS["Queue"], ROAMING], ids=["queues", "roaming"])
def test_the_fading_and_the_arrivals_do_not_depend_on_the_method(task):
    def draws(level, seed):
        seen = []
        solvers.play_live(task, recording(lambda _: [level, level], seen), seed=seed, slots=250)
        observations = np.array([slot["observation"] for slot in seen])
        if not task.traffic.has_queues:
            return observations
        handled = np.array([slot["rates"] / task.scenario.packet_sizes + slot["dropped"] for slot in seen])
        return np.hstack([observations[1:, :4], np.diff(observations[:, 4:], axis=0) + handled[:-1].round()])

    assert np.array_equal(draws(0, seed=5), draws(5, seed=5))
    assert not np.array_equal(draws(5, seed=5), draws(5, seed=6))


def test_where_users_roam_each_slot_has_new_ones():
    seen = []
    solvers.play_live(ROAMING, recording(lambda _: [3, 3], seen), slots=2000)
    own_gains = np.array([slot["observation"][0] for slot in seen])
    assert own_gains.std() > 0.5 and abs(np.corrcoef(own_gains[1:], own_gains[:-1])[0, 1]) < 0.1


@pytest.mark.parametrize("mode", [None, "NextStep", "SameStep"])
def test_resets_and_time_limits_change_nothing_and_the_returned_policy_plays_the_rest(mode):
    def learn(make_env, seed, steps):
        env = make_env(1, max_episode_steps=7, autoreset_mode=mode) if mode else make_env(max_episode_steps=7)
        observation, _ = env.reset(seed=1)
        flags = []
        for slot in range(120):
            observation, _, _, truncated, _ = env.step([[13, 13]] if mode else [13, 13])
            flags.append(bool(np.all(truncated)))
            if slot % 20 == 0 or (truncated and not mode):
                assert np.array_equal(env.reset(seed=slot)[0], observation)
        assert any(flags)
        return constant(13)

    plain = solvers.play_live(NETWORKS["Queue"], constant(13), slots=300)
    assert solvers.play_live(NETWORKS["Queue"], learn, slots=300).live_score == plain.live_score


def test_slots_past_the_budget_do_not_count_and_an_endless_method_is_stopped():
    def endless(make_env, seed, steps):
        env = make_env()
        env.reset()
        for slot in range(10**9):
            env.step([13, 13] if slot < steps else [0, 0])

    result = solvers.play_live(ID, endless, slots=150)
    assert result.live_score == solvers.play_live(ID, constant(13), slots=150).live_score
    assert result.policy is None and "stopped" in result.notes[0]


def second_env(make_env, seed, steps):
    for env in (make_env(), make_env()):
        env.reset()
        with suppress(ValueError):  # hiding the error does not help
            env.step([1, 1])
    return constant(1)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (second_env, "second env"),
        (lambda make_env, seed, steps: make_env(num_envs=4), "num_envs=4"),
        (lambda make_env, seed, steps: make_env(antennas=8), "another antennas"),
        (lambda make_env, seed, steps: make_env(channel="rayleigh"), "another channel"),
        (lambda make_env, seed, steps: copy.deepcopy(make_env()), "cannot be copied"),
        (lambda make_env, seed, steps: pickle.dumps(make_env), "cannot be copied"),
        (lambda make_env, seed, steps: None, "returned None after 0 of 100"),
        (constant(20), "action"),
        ("no-such-agent", "method='no-such-agent'"),
    ],
)
def test_a_method_that_breaks_a_rule_gets_an_error_that_says_so(method, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solvers.play_live(ID, method, slots=100)


def test_a_task_without_a_score_is_refused():
    with pytest.raises(ValueError, match="needs a task with a strict score"):
        solvers.play_live(TASKS[ID].replace(min_rate=30), constant(1))


@pytest.mark.slow
def test_a_recipe_for_many_envs_runs_on_the_one_network():
    recipe = Recipe("PPO", num_envs=16, settings={"n_steps": 4, "batch_size": 64, "n_epochs": 1, "gamma": 0})
    result = solvers.play_live(ID, recipe, slots=192)
    assert (result.policy.n_envs, result.policy.n_steps, result.policy.num_timesteps) == (1, 64, 192)


@pytest.mark.slow
def test_the_simple_learners_beat_random_levels_by_far():
    scores = [
        solvers.play_live(NETWORKS["Default"], name, slots=1500).live_score for name in ("random", "feedback-loop")
    ]
    assert (
        scores[0]
        < -10
        < -3
        < scores[1]
        < solvers.play_live(NETWORKS["Default"], "drift-plus-penalty", slots=1500).live_score
    )


def test_a_method_that_hangs_ends_its_process_and_shows_where():
    code = """
import time
from solvers.benchmark import live_task
from solvers.live.network import LiveNetwork
from solvers.study import live_jobs
live_jobs.HANG_SECONDS = 1
def stuck_here():
    time.sleep(100)
with live_jobs._watching(LiveNetwork(live_task("Default", 0), 0, 10), lambda point: None):
    stuck_here()
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=90)
    assert ended.returncode == 1 and "stuck_here" in ended.stderr
    assert ended.stderr.splitlines()[-1].startswith("The method hangs")


@pytest.mark.slow
@pytest.mark.parametrize(("family", "least"), [("Default", 0.4), ("Queue", 0.2)])
def test_replay_lagrangian_learns_within_2000_slots(family, least):
    assert solvers.play_live(NETWORKS[family], "replay-lagrangian", slots=2000).live_score > least


def test_no_slots_teach_the_critic_that_a_higher_level_is_heard_less():
    torch = pytest.importorskip("torch")
    from solvers.agents.graph_lagrangian import GraphReader
    from solvers.agents.replay_lagrangian import Critic, Slots

    envs = gym.make_vec("MassiveMIMO-v0", 64)
    observations = torch.tensor(envs.reset(seed=0)[0]).float()
    levels = torch.randint(20, (64, 2), generator=torch.Generator().manual_seed(0))
    rates = 5 + 0.2 * levels.flip(1)  # as if a louder neighbour helped
    critic = Critic(GraphReader(envs, observations), 20, usual_rate=7.0)
    before = critic(observations, levels)
    critic.fit(Slots(observations, levels, rates, rates, rates, rates), torch.tensor(torch.inf), torch.tensor(0.07), 20)
    assert (critic(observations, levels) - rates).abs().mean() < (before - rates).abs().mean()
    assert (critic.loudness.diff() >= 0).all()


@pytest.mark.parametrize("task", NETWORKS.values(), ids=NETWORKS)
def test_no_episode_ends(task):
    flags = []

    def learn(make_env, seed, steps):
        env = make_env()
        env.reset()
        flags.extend(env.step([9, 9])[3] for _ in range(steps))

    solvers.play_live(task, learn, slots=1100)
    assert len(flags) == 1100 and not any(flags)


@pytest.mark.parametrize(
    ("make", "truncations"),
    [
        (lambda make_env: make_env(1, max_episode_steps=100), 5),
        (lambda make_env: gym.vector.SyncVectorEnv([make_env]), 0),
    ],
)
def test_a_vector_env_plays_a_slot_in_every_step(make, truncations):
    steps_taken = []

    def learn(make_env, seed, steps):
        envs = make(make_env)
        envs.reset()
        steps_taken.extend(envs.step(np.array([[9, 9]])) for _ in range(steps))

    result = solvers.play_live(ID, learn, slots=500)
    assert result.live_score == solvers.play_live(ID, constant(9), slots=500).live_score
    assert np.mean([info["rates"][0] for *_, info in steps_taken], axis=0) == pytest.approx(result.metrics.rates)
    assert sum(truncated[0] for *_, truncated, _ in steps_taken) == truncations


def test_a_method_that_plays_no_slot_counts_as_pretrained():
    def elsewhere(make_env, seed, steps):
        env = gym.make(make_env().spec)
        env.reset()
        env.step([9, 9])
        return constant(9)

    assert solvers.play_live(ID, elsewhere, slots=100).pretrained
    assert not solvers.play_live(ID, recording(lambda _: [9, 9], []), slots=100).pretrained


@pytest.mark.parametrize(("weights", "given", "start"), [(None, True, None), (1, False, None), ([1, 2], False, [1, 2])])
def test_the_weights_of_a_scalar_cost_are_marked(weights, given, start):
    marks = []

    def learn(make_env, seed, steps):
        ScalarCost(make_env(), weights)
        marks.extend([make_env.gave_multipliers, make_env.usage.start_multipliers])
        return constant(9)

    solvers.play_live(ID, learn, slots=100)
    assert marks == [given, start]


def test_a_miss_without_a_price_has_neither_a_strict_score_nor_a_live_score():
    task = Scenario(min_rate=[7.73, 9.32], doppler=0.1)
    assert not solvers.solve(task).multipliers.any()
    scored, played = solvers.evaluate(task, constant(3)), solvers.play_live(task, constant(3), slots=500)
    assert scored.strict_score is None and played.live_score is None
    assert "a miss has no price" in str(scored) and "a miss has no price" in str(played)
    assert solvers.play_live(task, "optimum", slots=500).live_score == 1


def test_too_few_slots_give_no_score():
    results = {slots: solvers.play_live(NETWORKS["Queue"], constant(0), slots=slots) for slots in (2, 999, 1000)}
    assert results[2].live_score is results[999].live_score is None and "1,000 slots" in str(results[2])
    assert results[1000].live_score < 0


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("waits", [True, False])
def test_threads_that_step_get_the_score_of_their_levels(waits):
    threads = []

    def learn(make_env, seed, steps):
        env = make_env()
        env.reset()
        env.step([12, 12])
        for _ in range(2):
            threads.append(threading.Thread(target=lambda: [env.step([12, 12]) for _ in range(steps // 2)]))
            threads[-1].start()
        for thread in threads * waits:
            thread.join()
        return constant(12)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        score = solvers.play_live(ID, learn, slots=4000).live_score
    finally:
        sys.setswitchinterval(interval)
        for thread in threads:
            thread.join()
    assert score == solvers.play_live(ID, constant(12), slots=4000).live_score


def test_an_env_with_unknown_wrappers_is_refused():
    with pytest.raises(ValueError, match="cannot play it through DelayObservation"):
        solvers.play_live(gym.wrappers.DelayObservation(gym.make(ID), 5), solvers.solve(ID), slots=200)


def test_every_form_of_a_policy_plays_as_evaluate_would_play_it():
    torch = pytest.importorskip("torch")

    def on_bins(seen):
        return 15 - seen[:, [3, 1]]

    def with_keywords(seen, state=None, deterministic=True):
        return on_bins(seen)

    def on_boxes(seen):
        return on_bins(np.rint(1.5 * (seen + 1)).astype(int))

    class Network(torch.nn.Module):
        def forward(self, seen):
            return on_bins(seen)

    forms = [(ID, on_bins), (ID, with_keywords), (ID, Network()), (gym.make(ID, box_observation=True), on_boxes)]
    assert len({solvers.play_live(env, policy, slots=300).live_score for env, policy in forms}) == 1
    assert len({solvers.evaluate(env, policy).score for env, policy in forms}) == 1


@pytest.mark.parametrize("layer", ["TransformAction", "TransformObservation"])
def test_a_model_that_returns_early_is_refused_without_its_wrapper_as_evaluate_refuses_it(layer):
    sb3 = pytest.importorskip("stable_baselines3")

    def learn(make_env, seed, steps):
        env = make_env()
        if layer == "TransformAction":
            env = gym.wrappers.TransformAction(env, lambda levels: 19 - levels, env.action_space)
        else:
            env = gym.wrappers.TransformObservation(env, lambda seen: np.float32(seen / 7), gym.spaces.Box(-1, 1, (4,)))
        return sb3.PPO("MlpPolicy", env, n_steps=64, n_epochs=1).learn(64)

    with pytest.raises(ValueError, match=f"trained behind {layer}"):
        solvers.play_live(ID, learn, slots=200)
    with pytest.raises(ValueError, match=f"trained behind {layer}"):
        solvers.evaluate(ID, learn(partial(gym.make, ID), 0, 64))
