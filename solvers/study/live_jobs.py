"""`LiveJob`: one live run of a study. References get a process too, since they also play slot by slot."""

import dataclasses
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from massive_mimo_env.inputs import checks
from solvers.agents.recipes import Recipe
from solvers.baselines.references import REFERENCES
from solvers.live import drift
from solvers.live.network import LiveEnvFactory, LiveNetwork
from solvers.live.playing import LEARNING_REFERENCES, Method, play
from solvers.live.result import CURVES, LiveResult
from solvers.live.twin import Twin
from solvers.reports.records import Point, Run
from solvers.scoring.verdict import MET, MISSED
from solvers.study.jobs import Finished, Job, agent_of, skipped_as_unfit
from solvers.study.own import stated
from solvers.study.plan import Key

HANG_SECONDS = 120
"""A method that plays no slot for so long is taken to hang."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LiveJob(Job):
    """All that a worker needs for one live run."""

    twin: Twin
    slots: int
    is_reference: bool

    @property
    def steps(self) -> int:
        """The slots that count."""
        return self.slots

    @property
    def key(self) -> Key:
        """The key of the job's run."""
        return Key(self.task_name, self.agent, None if self.is_reference else self.seed)

    def run(self, on_point: Callable[[Point], None]) -> Finished:
        """Play the run."""
        began = time.perf_counter()
        make_env = LiveEnvFactory(LiveNetwork(self.task, self.seed, self.slots), self.twin.multipliers, self.seed)
        with _watching(make_env.network, on_point):
            method: Method = agent_of(self) if self.own or self.recipe else self.agent
            if isinstance(method, Recipe) and (reason := method.why_unfit(self.task)):
                return Finished(skipped_as_unfit(self.key, reason), {})
            if (
                isinstance(method, str)
                and method not in LEARNING_REFERENCES
                and not REFERENCES[method].suits(self.task)
            ):
                return Finished(Run(*self.key, skipped="This network has no such policy."), {})
            result = play(make_env, method, self.twin, self.seed, self.task)
        run = dataclasses.replace(
            self._with_what_was_told(_run_of(self.key, result), method, make_env),
            seconds=time.perf_counter() - began,
            track=self.track,
            budget=self.slots,
            counted_steps=self.slots,
            score_ceiling=self.twin.ceiling,
        )
        return Finished(run, {})

    def _with_what_was_told(self, run: Run, method: Method, make_env: LiveEnvFactory) -> Run:
        """The row, with the marks and the assumptions of its method."""
        if isinstance(method, Recipe):
            settings = method.on_one_env().to_dict()
            is_given, assumptions = method.is_given_multipliers, method.assumptions(self.task)
            return dataclasses.replace(run, given_multipliers=is_given, assumptions=assumptions, settings=settings)
        if isinstance(method, str):
            assumptions = [drift.ASSUMES] * (method in LEARNING_REFERENCES)
            return dataclasses.replace(
                run, given_multipliers=REFERENCES[method].given_multipliers, assumptions=assumptions
            )
        return dataclasses.replace(
            run,
            given_multipliers=make_env.gave_multipliers,
            start_multipliers=make_env.usage.start_multipliers,
            pretrained=run.pretrained or bool(stated(method, "pretrained")),
            settings={"steps": self.slots},
        )


def _run_of(key: Key, result: LiveResult) -> Run:
    """The row of a result. Its rates, its delays and its verdict are those of the counted slots."""
    scenario, means = result.task.scenario, result.metrics
    costs = means.costs(scenario)
    point = Point(
        steps=int(result.slots[-1]),
        energy_efficiency=float(means.energy_efficiency),
        worst_shortfall=float(costs[: scenario.users].max(initial=0)),
        score=None,
        objective_value=float(means.objective),
        mean_power_mw=float(means.power_mw) / scenario.users,
        further={} if result.live_score is None else {"live_score": result.live_score},
    )
    curves = {name: [float(f"{value:.4g}") for value in getattr(result, name)] for name in CURVES}
    return Run(
        *key,
        curve=[point],
        rates=means.rates.tolist(),
        delays_slots=checks.plain(means.delays_slots(scenario)) or None,
        feasible=bool((costs <= 0).all()),
        verdict=MET if (costs <= 0).all() else MISSED,
        objective=scenario.objective,
        notes=result.notes,
        live_curves=curves,
        pretrained=result.pretrained,
    )


@contextmanager
def _watching(network: LiveNetwork, on_point: Callable[[Point], None]) -> Iterator[None]:
    """Report the run's progress, and end this process if the run makes none."""
    is_over = threading.Event()
    player = threading.get_ident()

    def watch() -> None:
        played = idle_seconds = 0
        while idle_seconds < HANG_SECONDS:
            if is_over.wait(1):
                return
            idle_seconds = idle_seconds + 1 if network.played == played else 0
            played = network.played
            on_point(Point(min(played, network.slots), 0.0, 0.0, None))
        traceback.print_stack(sys._current_frames()[player])
        print(
            f"The method hangs: it played no slot for {HANG_SECONDS} s, after slot {played:,}. The log shows where it "
            "stood. Do any long pretraining beforehand, and load its result from a file.",
            file=sys.stderr,
            flush=True,
        )
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
