"""The protocol of the live suite: one live run on each test network of each family."""

from collections.abc import Sequence
from pathlib import Path

from typing_extensions import override

from massive_mimo_env import Task
from solvers.baselines.references import REFERENCES, TWIN
from solvers.benchmark.networks import FAMILIES, live_task, network_name
from solvers.benchmark.protocol import Protocol
from solvers.live.playing import SLOTS
from solvers.reports.records import Run
from solvers.scoring.metrics import METRICS
from solvers.study.plan import Key, network_number
from solvers.study.settings import Methods, Study, checked_seeds


class LiveProtocol(Protocol):
    """A column of the ranking is a family, and a seed is the number of one of its networks."""

    @override
    def study(
        self, suite: str, agents: Methods, references: Methods, seeds: int | Sequence[int], steps: int | None
    ) -> Study:
        numbers = checked_seeds(seeds)
        tasks = {network_name(family, n): live_task(family, n) for family in self.suites[suite] for n in numbers}
        names = [agents] if isinstance(agents, str) else agents
        if isinstance(names, list | tuple) and isinstance(references, list | tuple):  # here a reference may learn too
            named_references = [name for name in names if isinstance(name, str) and name in REFERENCES]
            agents = [name for name in names if name not in named_references]
            references = [*references, *named_references]
        slots = steps or self.budget
        return Study(tasks, agents, numbers, slots, references, max_steps=slots, live=True)

    @override
    def column_of(self, name: str) -> str:
        return name.rpartition("-")[0]

    @override
    def task_named(self, name: str) -> Task:
        return live_task(self.column_of(name), network_number(name))

    @override
    def is_yardstick(self, policy: str) -> bool:
        return policy in (TWIN, "best-constant")

    @override
    def seed_of(self, run: Run | Key) -> int:
        return network_number(run.task)


LIVE = LiveProtocol(
    version="live-v1",
    suites={"live": tuple(FAMILIES)},
    seeds=(0, 1, 2, 3, 4),
    budget=SLOTS,
    metric=METRICS["live_score"],
    stored_rows=Path(__file__).parent / "live_rows",
    legend=(
        "The live score is the interquartile mean over all networks [95% interval, from five "
        "networks a family up], and the mean is over the same runs. A family's column is the interquartile mean over "
        "its networks. The worst miss is that of any limit in any run, as a share of the limit; by luck the optimum "
        "has one too. Places are given within a track. The optimum and the best constant are yardsticks, and have "
        "none. On Traffic, the optimum is the best policy that was found, so a score can pass 1."
    ),
    pictures=("regret",),
    places_by_track=True,
)
