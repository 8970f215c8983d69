"""The one search that tunes each baseline of the live suite, on each family. Prints the winners for `LIVE_SETTINGS`.

    python benchmarks/live_search.py

A search plays 24 settings on network 100: a start, 11 that are spread over the ranges, and twice 6 near the best so
far. The best three also play network 101, and the highest mean live score wins.

Each run is added to `--out`, and a run that is there already is not played again. Delete the file to start afresh.
"""

import argparse
import json
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.stats import qmc
from stable_baselines3.common import distributions
from torch import Tensor

import solvers
from solvers.agents.deep import skip_distribution_checks
from solvers.agents.live_settings import Setting
from solvers.agents.recipes import RECIPES, live_recipe
from solvers.benchmark import live_task
from solvers.benchmark.networks import FAMILIES
from solvers.live import drift
from solvers.live.playing import Method
from solvers.optimum.threads import local_cores
from solvers.reports.table import markdown_table

RUNS = Path(__file__).parent / "leaderboard" / "live_search.jsonl"
SEARCH_NETWORK = 100
FINAL_NETWORK = 101
SPREAD_SETTINGS = 11
NEAR_ROUNDS = (6, 6)
FINALISTS = 3
NEAR_DEVIATION = 0.15  # as a share of a range, on a log scale
RECHECKS = {("drift-plus-penalty", "Traffic"): (102, 103, 104)}
"""Where the winner did worse in the suite than the start, further networks decide between the two."""


class Knob(NamedTuple):
    """One number that a search varies, on a log scale."""

    start: float
    low: float
    high: float

    def at(self, share: float) -> float:
        """The value at a share of the range, to two digits."""
        return float(f"{self.low * (self.high / self.low) ** np.clip(share, 0, 1):.2g}")

    def share_of(self, value: float) -> float:
        """The inverse of `at`."""
        return math.log(max(value, self.low) / self.low) / math.log(self.high / self.low)


def setting_of(name: str, values: Setting) -> Setting:
    """The setting at some values of the knobs. PPO's counts are whole, and its network is ordered from 1 up."""
    if name != "ppo-pid":
        return values
    counts = {key: round(values[key]) for key in ("n_steps", "n_epochs")}
    return values | counts | {"ordered": values["ordered"] >= 1}


KNOBS = {
    "graph-lagrangian": {
        "learning_rate": Knob(3e-3, 7e-4, 1e-2),
        "learning_share": Knob(0.25, 0.08, 0.7),
        "first_noise": Knob(0.08, 0.03, 0.3),
        "last_noise": Knob(0.03, 0.01, 0.08),
        "multiplier_spread": Knob(0.25, 0.05, 0.6),
        "dual_step": Knob(0.02, 0.001, 0.08),
    },
    "ppo-pid": {
        "learning_rate": Knob(3e-3, 1e-4, 1e-2),
        "n_steps": Knob(64, 16, 256),
        "n_epochs": Knob(4, 2, 10),
        "ent_coef": Knob(0.01, 3e-4, 0.05),
        "gae_lambda": Knob(0.5, 0.05, 0.95),
        "integral_gain": Knob(0.01, 1e-3, 0.1),
        "proportional_gain": Knob(0.05, 0.005, 0.5),
        "derivative_gain": Knob(0.02, 0.001, 0.1),
        "ordered": Knob(0.7, 0.7, 3),
    },
    "drift-plus-penalty": {
        "weight": Knob(60, 5, 1000),
        "queue_weight": Knob(10, 1, 300),
        "rate_weight": Knob(3000, 30, 1e5),
        "delay_weight": Knob(3000, 30, 1e5),
    },
    "feedback-loop": {
        "gain": Knob(0, 1e-5, 0.03),
        "first_gain": Knob(0.5, 0.02, 3),
        "proportional_gain": Knob(0.02, 0.002, 0.5),
    },
}


class _LevelsAtOnce(distributions.MultiCategoricalDistribution):
    """PPO's own distribution, without its loop over the users. With 28 users, a run takes a third of the time."""

    joint: torch.distributions.Categorical

    def proba_distribution(self, action_logits: Tensor) -> Self:
        self.joint = torch.distributions.Categorical(logits=action_logits.unflatten(1, (len(self.action_dims), -1)))
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        return self.joint.log_prob(actions).sum(dim=1)

    def entropy(self) -> Tensor:
        return self.joint.entropy().sum(dim=1)

    def sample(self) -> Tensor:
        return self.joint.sample()

    def mode(self) -> Tensor:
        return self.joint.mode


def _prepare_worker() -> None:
    torch.set_num_threads(1)
    skip_distribution_checks()
    distributions.MultiCategoricalDistribution = _LevelsAtOnce  # type: ignore[misc]


def live_score(runs: Path, name: str, family: str, number: int, setting: Setting) -> float:
    """The score of one run, from the file or else played. A run without a score comes last."""
    key: dict[str, Any] = {"baseline": name, "family": family, "network": number, "setting": setting}
    stored = (json.loads(line) for line in runs.read_text(encoding="utf-8").splitlines())
    run = next((run for run in stored if key.items() <= run.items()), None)
    if run is None:
        task = live_task(family, number)
        chosen: dict[str, Any] = setting_of(name, setting)
        method: Method = live_recipe(name, task, chosen) if name in RECIPES else partial(drift.learn, **chosen)
        score = solvers.play_live(task, method, seed=number).live_score
        run = key | {"live_score": score and round(score, 4)}
        with runs.open("a", encoding="utf-8") as file:
            file.write(json.dumps(run) + "\n")
    return -math.inf if run["live_score"] is None else run["live_score"]


def search(runs: Path, name: str, family: str) -> tuple[Setting, float]:
    """The winning setting of a baseline on a family, and its mean live score on the two networks."""
    knobs = KNOBS[name]
    score_on = partial(live_score, runs, name, family)
    rng = np.random.default_rng(0)

    def setting_at(shares: np.ndarray) -> Setting:
        return {key: knob.at(share) for (key, knob), share in zip(knobs.items(), shares, strict=True)}

    def mean_score(setting: Setting) -> float:
        return (score_on(SEARCH_NETWORK, setting) + score_on(FINAL_NETWORK, setting)) / 2

    settings = [{key: knob.start for key, knob in knobs.items()}]
    settings += map(setting_at, qmc.LatinHypercube(len(knobs), seed=0).random(SPREAD_SETTINGS))
    for count in NEAR_ROUNDS:
        best = max(settings, key=partial(score_on, SEARCH_NETWORK))
        centre = [knob.share_of(best[key]) for key, knob in knobs.items()]
        settings += map(setting_at, rng.normal(centre, NEAR_DEVIATION, (count, len(knobs))))
    finalists = sorted(settings, key=partial(score_on, SEARCH_NETWORK), reverse=True)[:FINALISTS]
    winner = max(finalists, key=mean_score)
    if further := RECHECKS.get((name, family)):
        winner = max([winner, settings[0]], key=lambda setting: sum(score_on(number, setting) for number in further))
    return setting_of(name, winner), mean_score(winner)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=RUNS, help="the file of runs")
    runs = parser.parse_args().out
    runs.touch()
    cases = [(name, family) for name in KNOBS for family in FAMILIES]
    with ProcessPoolExecutor(local_cores(), multiprocessing.get_context("spawn"), _prepare_worker) as pool:
        results = [pool.submit(search, runs, *case) for case in cases]
        winners = [result.result() for result in results]
    rows = [(*case, f"{score:.2f}", json.dumps(setting)) for case, (setting, score) in zip(cases, winners, strict=True)]
    print(markdown_table(("Baseline", "Family", "Live score", "Setting"), rows))


if __name__ == "__main__":
    main()
