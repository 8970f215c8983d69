"""The README's animation: the optimal policy on the default task, as the env renders it.

python benchmarks/animation.py
"""

from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image

import solvers
from massive_mimo_env.inputs.files import atomic_write
from massive_mimo_env.tasks import DEFAULT_ID

TARGET = Path(__file__).resolve().parents[1] / "docs" / "figures" / "env.gif"
FRAMES = 24
SLOTS_PER_FRAME = 4  # the links change slowly
MILLISECONDS_PER_FRAME = 600
SIZE = (720, 540)


def main() -> None:
    env = gym.make(DEFAULT_ID, render_mode="rgb_array")
    policy = solvers.solve(env).policy
    observation, _ = env.reset(seed=1)
    frames = []
    for _ in range(FRAMES):
        for _ in range(SLOTS_PER_FRAME):
            observation, *_ = env.step(policy.predict(observation, deterministic=True)[0])
        picture = Image.fromarray(np.asarray(env.render())).resize(SIZE, Image.Resampling.LANCZOS)
        frames.append(picture.quantize(128, Image.Quantize.FASTOCTREE))  # this method keeps the rare colours
    with atomic_write(TARGET) as file:
        frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=MILLISECONDS_PER_FRAME, loop=0)


if __name__ == "__main__":
    main()
