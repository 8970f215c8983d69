"""Every recipe of `docs/libraries.md`, with the real library. `make test-clients` installs them first."""

import os
import re
import subprocess

import pytest
from support import ROOT

pytestmark = pytest.mark.clients

START, *SECTIONS = (ROOT / "docs" / "libraries.md").read_text(encoding="utf-8").split("\n## ")
RECIPES = dict(section.split("\n", 1) for section in SECTIONS)
PREDICT = "agent.predict(seen, deterministic=True)[0]"
# What follows each recipe: its agent again, through the library's own calls, for `peer.py` to score.
CHECKS = {
    "SAC": f"summed(result, lambda seen: {PREDICT}, boxes=True)",
    "TD3": f"summed(result, lambda seen: {PREDICT}, boxes=True)",
    "RecurrentPPO": "looped(result, lambda seen, state: agent.predict(seen, state, deterministic=True))",
    "MaskablePPO": """
masks = (np.arange(20) >= 11 - STATES[:, [0, 2], None]).reshape(256, 40)
summed(result, lambda _: agent.predict(STATES, deterministic=True, action_masks=masks)[0])
""",
    "QRDQN": "summed(result, lambda _: agent.predict(STATES, deterministic=True)[0])",
    "VecNormalize": "summed(result, lambda seen: agent.predict(envs.normalize_obs(seen), deterministic=True)[0])",
    "RL Zoo": """
import pickle, types, stable_baselines3
agent, envs = stable_baselines3.PPO.load(run + ".zip"), pickle.loads(Path(run, "vecnormalize.pkl").read_bytes())
summed(types.SimpleNamespace(**result), lambda seen: agent.predict(envs.normalize_obs(seen), deterministic=True)[0])
""",
    "Tianshou": "summed(result, lambda seen: actor(seen)[0].argmax(-1).numpy())",
    "TorchRL": """
from tensordict import TensorDict
from torchrl.envs import GymWrapper, ObservationNorm, TransformedEnv
from torchrl.envs.gym_like import default_info_dict_reader
from torchrl.envs.utils import ExplorationType, set_exploration_type
with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
    own = lambda seen: actor(TensorDict(observation=torch.tensor(seen), batch_size=256))["action"].numpy()
    summed(result, own, boxes=True)
    card = solvers.Scorecard(gym.make(ID, **BOXES))
    halved = TransformedEnv(GymWrapper(card), ObservationNorm(0.0, 0.5, in_keys=["observation"]))
    refused(lambda: solvers.evaluate(halved, own))
    refused(lambda: solvers.evaluate(env, actor))
    card.clear()
    halved.rollout(5000, actor, break_when_any_done=False)
    summed(card.result(), lambda seen: own(seen / 2), boxes=True, least=None)
mirrored = gym.wrappers.TransformAction(gym.make(ID), lambda action: 19 - action, None)
summed(solvers.evaluate(GymWrapper(mirrored), lambda bins: 4 + bins[:, :2]), lambda _: 15 - STATES[:, :2], least=None)
read = GymEnv(ID, pad_reset_info=True).set_info_dict_reader(default_info_dict_reader(["energy_efficiency"]))
assert (read.rollout(3)["next", "energy_efficiency"] > 0).all()
""",
    "skrl": """
looped(result, lambda seen, _: (models["policy"].act({"observations": torch.tensor(seen)})[0].numpy(), None))
""",
    "SuperSuit, with one shared model": """
shared = lambda seen: agent.predict(seen.reshape(-1, 2), deterministic=True)[0].reshape(-1, 2)
summed(result, shared)
assert len({row.tobytes() for row in envs.reset().reshape(16, 4)}) > 8
flipped = supersuit.observation_lambda_v0(team, lambda seen, _: -seen)
result = solvers.evaluate(flipped, solvers.per_cell_policy(flipped, agent), samples=5000)
summed(result, lambda seen: shared(-seen), least=None)
""",
    "FSRL": """
from tianshou.data import Batch
summed(result, lambda seen: agent.policy(Batch(obs=seen, info={})).act.detach().numpy(), boxes=True)
assert agent.policy.lag_optims[0].get_lag() > 0
""",
    "OmniSafe": """
summed(result, lambda seen: agent.agent._actor_critic.step(torch.tensor(seen), True)[0].numpy(), boxes=True)
assert agent.agent._lagrange.lagrangian_multiplier > 0
""",
    "Minari": """
summed(result, lambda _: agent.predict(STATES)[0], least=None)
same_env.reset(seed=0)
_, rewards, _, _, infos = zip(*map(same_env.step, dataset[0].actions))
np.testing.assert_allclose(rewards, dataset[0].rewards)
np.testing.assert_allclose([info["costs"] for info in infos], costs)
""",
}


def run(code, kind, folder):
    programs = ROOT / "build" / "clients" / kind / "bin"
    variables = {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT / "tests" / "clients")]),
        "MINARI_DATASETS_PATH": str(folder),
    }
    (folder / "recipe.py").write_text(code, encoding="utf-8")
    done = subprocess.run(
        [programs / "python", "recipe.py"], cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:] + done.stdout[-300:]
    return done.stdout


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_trains_and_gets_the_right_score(name, tmp_path):
    recipe = "".join(re.findall(r"^```python\n(.*?)^```", START + RECIPES[name], re.M | re.S))
    code = f"{recipe}from peer import STATES, looped, refused, summed\n{CHECKS[name]}"
    checked = re.findall(
        r"^Checked: .*", run(code, "safe" if name in ("FSRL", "OmniSafe") else "current", tmp_path), re.M
    )
    assert checked
    print(*checked, sep="\n")


def test_the_lists_of_omegaconf_are_lists(tmp_path):
    code = """
import gymnasium as gym
from omegaconf import OmegaConf
from solvers.study import Study
settings = OmegaConf.create({"min_rate": [1, 2], "multipliers": [3, 4], "gains_db": [[[-90], [-110]], [[-111], [-95]]]})
env = gym.make("MassiveMIMO-v0", **settings)
env.spec.to_json()
print(env.unwrapped.scenario.min_rate, env.unwrapped.multipliers, *Study(OmegaConf.create(["MassiveMIMO-v0"])).tasks)
"""
    assert run(code, "current", tmp_path) == "(1.0, 2.0) [3. 4.] MassiveMIMO-v0\n"
