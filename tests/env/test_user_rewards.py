"""`user_rewards=True`: each user's term of the objective, in every kind of env."""

import gymnasium as gym
import numpy as np
import pytest

from massive_mimo_env.multiagent import parallel_env
from tests.support import ID, INTERFERENCE_ID, QUEUE_ID, ROAMING_ID


@pytest.mark.parametrize("envs", [None, 3])
@pytest.mark.parametrize("env_id", [ID, QUEUE_ID, ROAMING_ID, INTERFERENCE_ID])
def test_the_terms_follow_their_formula_and_change_nothing_else(env_id, envs):
    keywords = [{"user_rewards": True, "pad_reset_info": True}, {}]
    env, plain = (gym.make_vec(env_id, envs, **each) if envs else gym.make(env_id, **each) for each in keywords)
    assert np.isnan(env.reset(seed=0)[1]["objective_terms"]).all()
    plain.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(5):
        action = env.action_space.sample()
        _, reward, _, _, info = env.step(action)
        _, plain_reward, _, _, plain_info = plain.step(action)
        consumed_mw = 1 if env_id == INTERFERENCE_ID else info["powers_mw"] + 10
        np.testing.assert_allclose(info["objective_terms"], info["rates"] / consumed_mw)
        np.testing.assert_array_equal(reward, plain_reward)
        assert "objective_terms" not in plain_info


def test_each_cell_gets_its_own_users_terms():
    team = parallel_env(ROAMING_ID, user_rewards=True, reward="own")
    team.reset(seed=0)
    for info in team.step({agent: [9, 10, 11, 12] for agent in team.agents})[-1].values():
        np.testing.assert_allclose(info["objective_terms"], info["rates"] / (info["powers_mw"] + 10))
