"""Queues in the env: the law of one slot, and the same law behind every face."""

import gymnasium as gym
import numpy as np
import pytest
from dense_queues import DenseQueues
from scipy.stats import chisquare
from support import DEFAULT, QUEUE_ID, queued

import solvers
from massive_mimo_env import Scenario
from massive_mimo_env.simulation.model import link_model


def test_an_episode_has_the_specified_spaces_info_reward_and_end():
    env = gym.make(QUEUE_ID)
    assert env.observation_space == gym.spaces.MultiDiscrete([4] * 4 + [16] * 2)
    (rho, mu), (before, _), lost = np.split(env.unwrapped.multipliers, 2), env.reset(seed=0), 0
    assert before[4:].tolist() == [0, 0]
    for step in range(1, 1001):
        action = np.array([12, 2])
        after, reward, terminated, truncated, info = env.step(action)
        capacity, sent = link_model(DEFAULT).rates(before[:4], action) / 4, info["rates"] / 4
        assert (type(reward), terminated, truncated) == (float, False, step == 1000)
        assert np.all(
            (sent == np.minimum(before[4:], capacity // 1)) | (sent == np.minimum(before[4:], capacity // 1 + 1))
        )
        assert info["queues"].tolist() == before[4:].tolist()
        assert np.all((after[4:] >= before[4:] - sent) & ((after[4:] == 15) | (info["dropped"] == 0)))
        assert info["costs"] == pytest.approx([*(7.96 - 4 * sent), *(before[4:] - 2.5 * sent)])
        assert info["energy_efficiency"] == pytest.approx((4 * sent / (DEFAULT.powers_mw[action] + 10)).sum())
        assert reward == pytest.approx(info["energy_efficiency"] + rho @ (4 * sent) - mu @ info["costs"][2:])
        before, lost = after, lost + info["dropped"]
    assert lost[1] > 500 > 50 > lost[0]


def test_observed_transitions_are_those_of_a_plain_loop():
    scenario = queued("one-user").replace(link_states=2, buffer_packets=4)
    moves, env = DenseQueues(scenario).moves[:, 3], gym.make_vec(QUEUE_ID, 2000, scenario=scenario, multipliers=0)
    counts, (state, _) = np.zeros_like(moves), env.reset(seed=0)
    for _ in range(200):
        following = env.step(np.full((2000, 1), 3))[0]
        np.add.at(counts, (state @ [5, 1], following @ [5, 1]), 1)
        state = following
    expected = moves * counts.sum(axis=1, keepdims=True)
    assert not counts[expected == 0].any()
    assert chisquare(counts[expected > 0], expected[expected > 0], ddof=len(moves) - 1).pvalue > 0.01


@pytest.mark.parametrize(
    "changes",
    [{}, {"channel": "rayleigh"}, {"cells": 7, "users_per_cell": 4}, {"load": 900, "packet_size": 1}],
    ids=str,
)
def test_every_packet_that_arrives_is_sent_dropped_or_waiting(changes):
    env = gym.make_vec(QUEUE_ID, 40, **changes, multipliers=0)
    scenario, arrived, (state, _) = env.scenario, [], env.reset(seed=0)
    for _ in range(50):
        following, *_, info = env.step(env.action_space.sample())
        arrived.append(
            (following - state)[:, scenario.links :] + info["rates"] / scenario.packet_size + info["dropped"]
        )
        state = following
    mean = scenario.load / scenario.packet_size
    assert np.mean(arrived) == pytest.approx(mean, abs=4 * np.sqrt(mean / np.size(arrived)))
    assert np.var(arrived) == pytest.approx(mean, rel=0.1)


def test_the_per_cell_env_splits_the_single_one():
    pytest.importorskip("pettingzoo")
    from massive_mimo_env.multiagent import parallel_env

    single, team = gym.make(QUEUE_ID), parallel_env(QUEUE_ID, reward="own")
    single.reset(seed=1), team.reset(seed=1)
    for _ in range(50):
        state, reward, *_, info = single.step([9, 14])
        seen, rewards, *_, infos = team.step({"cell_0": [9], "cell_1": [14]})
        assert seen["cell_1"].tolist() == state[[2, 3, 5]].tolist()
        assert infos["cell_1"]["costs"].tolist() == info["costs"][[1, 3]].tolist()
        assert sum(rewards.values()) == pytest.approx(reward)
    assert team.max_episode_steps == 1000


def test_a_reset_empties_only_its_own_queues():
    env = gym.make_vec(QUEUE_ID, 2)
    env.reset(seed=0)
    for _ in range(30):
        before = env.step([[0, 0]] * 2)[0]
    after, _ = env.reset(options={"reset_mask": np.array([True, False])})
    assert after[:, 4:].tolist() == [[0, 0], before[1, 4:].tolist()] != [[0, 0], [0, 0]]


def test_the_text_and_the_frame_show_the_queues():
    text, picture = (gym.make(QUEUE_ID, render_mode=mode) for mode in ("ansi", "rgb_array"))
    text.reset(seed=0), picture.reset(seed=0)
    empty = picture.render()
    for _ in range(30):
        info, _ = text.step([0, 0])[4], picture.step([0, 0])
    assert (
        f"queue of user 1: {info['queues'][1]:.0f} of 15 packets, then {info['dropped'][1]:.0f} drop" in text.render()
    )
    assert (picture.render() != empty)[450:, 660:].mean() > 0.1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"load": 0}, r"load=0.*finite number"),
        ({"load": [1, 2, 3]}, "load.*3 entries"),
        ({"load": 4, "min_rate": 5}, "min_rate=5.0 is above load=4.0"),
        ({"load": 4, "doppler": 0}, "doppler=0 freezes"),
        ({"load": 4, "max_delay_slots": 0.5}, r"max_delay_slots=0.5.*\[1, "),
        ({"load": 4, "buffer_packets": 0}, "buffer_packets=0.*from 1"),
        ({"load": 4, "packet_size": 1e-4}, "load=4.0 with packet_size=0.0001.*raise packet_size"),
        ({"max_delay_slots": 2}, "max_delay_slots=2.0 has no effect.*set load"),
        ({"buffer_packets": 3}, "buffer_packets=3 has no effect.*set load"),
    ],
)
def test_bad_fields_name_the_value_and_the_fix(fields, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**fields)


def test_each_user_has_its_own_packet_size():
    sizes = np.array([2.0, 5.0])
    scenario = Scenario(
        drop_seed=19, link_states=1, power_levels=4, load=[3, 7], packet_size=sizes, buffer_packets=5, max_delay_slots=3
    )
    envs = gym.make_vec("MassiveMIMO-v0", 500, scenario=scenario, multipliers=0, max_episode_steps=None)
    envs.reset(seed=0)
    infos = [envs.step(np.full((500, 2), 2))[-1] for _ in range(400)][50:]
    rates, queues, dropped = (np.concatenate([info[key] for info in infos]) for key in ("rates", "queues", "dropped"))
    assert (rates % sizes == 0).all() and (rates / sizes + dropped).mean(axis=0) == pytest.approx([1.5, 1.4], rel=0.01)
    assert np.concatenate([info["costs"] for info in infos])[:, 2:] == pytest.approx(queues - 3 * rates / sizes)
    exact = solvers.evaluate(scenario, solvers.constant_policy(scenario, [2, 2]))
    assert exact.rates == pytest.approx(rates.mean(axis=0), rel=0.01)
    assert exact.delays_slots == pytest.approx(sizes * queues.mean(axis=0) / rates.mean(axis=0), rel=0.01)
    assert solvers.solve(scenario).converged
    with pytest.raises(ValueError, match=r"packet_size=.* has 3 entries: give one number, or 2"):
        scenario.replace(packet_size=[1, 2, 3])
