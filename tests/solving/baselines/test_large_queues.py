"""The baselines for queues, where the states cannot be listed."""

import itertools

import numpy as np
import pytest
from support import SMALL_TRAFFIC, TRAFFIC_ID

import solvers
from massive_mimo_env import TASKS, Scenario, Task
from solvers.optimum.sampling import some_observations

pytestmark = pytest.mark.usefixtures("shared_optima")
PAIR = Task(Scenario(drop_seed=19, antennas=8, load=[3, 4], packet_size=[2, 3], max_delay_slots=3), "block")


@pytest.mark.parametrize("name", ["myopic", "max-weight"])
def test_each_climbs_to_about_the_best_value_of_a_plain_loop(name):
    observations = some_observations(PAIR, 300, np.random.default_rng(0))
    signal, interference = (10 ** observations[:, :4].astype(float)).reshape(-1, 2, 2).transpose(2, 0, 1)
    queues, sizes, values = observations[:, 4:], np.array([2, 3]), {}
    for action in itertools.product(range(20), repeat=2):
        powers = PAIR.scenario.powers_mw[list(action)]
        rates = np.log2(1 + powers * signal / (1 + powers[::-1] * interference))
        sent = np.minimum(rates / sizes, queues)
        extra = (
            sent * sizes * [0.01, 0.02] + 3 * sent * [0.03, 0.04] if name == "myopic" else [0.01, 0.03] * queues * rates
        )
        values[action] = (sent * sizes / (powers + 10) + extra).sum(axis=1)
    myopic = name == "myopic"
    policy = (
        solvers.myopic_policy(PAIR, [0.01, 0.02, 0.03, 0.04])
        if myopic
        else solvers.max_weight_policy(PAIR, [0.01, 0.03])
    )
    table, rows = np.reshape(list(values.values()), (20, 20, -1)), np.arange(len(observations))
    first, second = policy.act(observations).T
    chosen, best = table[first, second, rows], table.max(axis=(0, 1))
    assert (table[:, second, rows] < chosen + 1e-6).all() and (chosen + 1e-6 > table[first, :, rows].T).all()
    assert (chosen > best - 1e-6).mean() > 0.95 and chosen.mean() > 0.999 * best.mean()


@pytest.mark.largest
def test_max_weight_is_tuned_to_each_users_limit():
    policy = solvers.max_weight_policy(SMALL_TRAFFIC)
    result = solvers.evaluate(SMALL_TRAFFIC, policy, samples=150_000)
    assert len(set(policy.parameters.values())) == 4
    assert result.delays_slots == pytest.approx([3] * 4, rel=0.04) and 0 < result.score < 1


@pytest.mark.largest
def test_planning_and_coordination_both_pay_on_the_registered_task():
    makers = (solvers.myopic_policy, solvers.selfish_adp_policy, solvers.per_cell_adp_policy)
    myopic, selfish, per_cell = (
        solvers.evaluate(TRAFFIC_ID, make(TRAFFIC_ID), samples=20_000).score for make in makers
    )
    # The first two are those of a separate plain implementation.
    assert myopic == pytest.approx(-0.43, abs=0.04) and selfish == pytest.approx(0.88, abs=0.04) and 0.8 < per_cell < 1


@pytest.mark.slow
def test_a_cell_acts_on_its_own_links_and_queues_alone():
    policy, rng = solvers.per_cell_adp_policy(SMALL_TRAFFIC), np.random.default_rng(0)
    first, second = (some_observations(SMALL_TRAFFIC, 300, rng) for _ in range(2))
    own = SMALL_TRAFFIC.scenario.cell_entries[0]
    second[:, own] = first[:, own]
    assert (policy.act(first)[:, :2] == policy.act(second)[:, :2]).all()
    central = solvers.adp_policy(SMALL_TRAFFIC)
    assert (central.act(first)[:, :2] != central.act(second)[:, :2]).any()


@pytest.mark.parametrize("env_id", ["MassiveMIMO-SevenCell-v0", "MassiveMIMO-Roaming19-v0"])
def test_they_act_on_bins_and_with_roaming(env_id):
    task = TASKS[env_id].replace(min_rate=0, load=4)
    observations = some_observations(task, 20, np.random.default_rng(0))
    gentle, pressing = (
        policy.act(observations) for policy in (solvers.myopic_policy(task), solvers.max_weight_policy(task, 0.1))
    )
    waiting = observations[:, task.scenario.links :] > 0
    assert pressing[waiting].mean() > gentle[waiting].mean() + 1 and not gentle[~waiting].any()
