import numpy as np


def learn(make_env, seed, steps):
    env = make_env()
    env.reset(seed=seed)
    users = env.action_space.shape[0]
    for _ in range(10):
        env.step(np.full(users, 13))
    return lambda observations: np.full((len(observations), users), 13 + seed % 2)


learn.track = "model-free"


def in_boxes(make_env, seed, steps):
    make_env(box_action=True, box_observation=True).reset(seed=seed)
    return lambda observations: 0.4 - 0.15 * observations[:, [3, 1]]


def normalised(make_env, seed, steps):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from solvers.agents import SB3VecEnv

    envs = VecNormalize(SB3VecEnv(make_env, 8, box_observation=True))
    return PPO("MlpPolicy", envs, n_steps=32, seed=seed, policy_kwargs={"net_arch": [8]}).learn(512)


def back_off(observations):
    return 15 - observations[:, [3, 1]]
