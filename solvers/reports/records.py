"""`Run`: the stored row of one policy on one task with one seed."""

import dataclasses
import math
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import msgspec

import massive_mimo_env
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import OBJECTIVES
from massive_mimo_env.units import Units
from solvers.migrations import upgraded_run
from solvers.scoring.metrics import METRICS
from solvers.scoring.result import Evaluation
from solvers.scoring.verdict import MET, MISSED, VERDICTS

_LIBRARIES = ("gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")
_HUGE = 1e300
_REQUIRED_FIELDS = ("skipped", "given_multipliers", "curve", "rates", "feasible", "confidence_interval", "versions")
"""Every release has stored these. A row that lacks one is damaged, and must not get the field's default."""
CURVE_SAMPLES = 2000
"""The slots behind each point of a learning curve, where the metrics are sampled."""


def versions() -> dict[str, str]:
    """Of everything that a result may depend on."""
    found = {"python": platform.python_version(), "massive-mimo-env": massive_mimo_env.__version__}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


@dataclass(frozen=True)
class Point:
    """A policy's metrics after some training steps; 0 for a reference. Units are those of `Evaluation`."""

    steps: int
    """Over all envs."""
    energy_efficiency: float
    """In bit/s/Hz per mW."""
    worst_shortfall: float
    """In bit/s/Hz."""
    score: float | None
    """`None` where the task has none."""
    worst_delay: float | None = None
    """The longest of the users' mean delays. Without queues, it and the next two are `None`."""
    worst_excess_delay: float | None = None
    """In slots."""
    worst_loss: float | None = None
    """The largest share of a user's packets that is dropped."""
    fifth_percentile_rate: float | None = None
    """The 5th percentile of rates. Like `decision_ms`, only the last point has it, where the optimum is sampled."""
    decision_ms: float | None = None
    """The processor time for one observation."""
    objective_value: float = None  # type: ignore[assignment]
    """The mean of the task's objective. Left out, it is the EE."""
    strict_score: float | None = None
    """`None` where the policy has none."""
    multipliers: Sequence[float] | None = None
    """The multipliers that an agent has learned so far, to four digits, if it shows them."""
    mean_power_mw: float | None = None
    """The mean transmit power of a user. An old row may lack it and the next."""
    network_efficiency: float | None = None
    """All rates over all consumed power, in bit/s/Hz per mW."""
    megabits_per_joule: float | None = None
    """The same, where the task has a bandwidth."""
    further: Mapping[str, float] = field(default_factory=dict)
    """The metrics that have no field above, by name. `value` reads both kinds."""

    def __post_init__(self) -> None:
        checks.integer("steps", self.steps, 0, 2**62)
        checks.real("energy_efficiency", self.energy_efficiency, 0, _HUGE)
        checks.real("worst_shortfall", self.worst_shortfall, 0, _HUGE)
        if self.objective_value is None:
            object.__setattr__(self, "objective_value", self.energy_efficiency)
        for metric in METRICS.values():
            value = self.value(metric.name)
            if value is not None and not (value == math.inf and metric.can_be_infinite):
                checks.real(metric.name, value, -_HUGE, _HUGE)

    def value(self, name: str) -> float | None:
        """The value of a metric, or `None` if this point has none.

        Args:
            name: A key of `METRICS`.
        """
        return getattr(self, name) if name in self.__dataclass_fields__ else self.further.get(name)

    def with_multipliers(self, multipliers: Floats | None) -> "Point":
        """A copy with these, rounded."""
        rounded = None if multipliers is None else [float(f"{value:.4g}") for value in multipliers]
        return dataclasses.replace(self, multipliers=rounded)

    @classmethod
    def of(cls, result: Evaluation, steps: int = 0, measured: Mapping[str, float] | None = None) -> "Point":
        """The point of an evaluation.

        Args:
            result: The evaluation.
            steps: The training steps before it.
            measured: Metrics that were found beside it, such as "decision_ms".
        """
        measured = measured or {}
        is_timed = "decision_ms" in measured
        metrics = [metric for metric in METRICS.values() if is_timed or not metric.only_when_timed]
        values: dict[str, Any] = {metric.name: metric.value_in(result) for metric in metrics} | dict(measured)
        with_field = {name: value for name, value in values.items() if name in cls.__dataclass_fields__}
        further = {name: float(value) for name, value in values.items() if name not in with_field and value is not None}
        return cls(steps, **with_field, further=further)


@dataclass(frozen=True)
class Run:
    """A finished run, or one that was skipped. Its result is the last point of `curve`."""

    task: str
    """The task's name in the study."""
    policy: str
    """The name of the agent or the reference."""
    seed: int | None
    """`None` for a reference policy."""
    skipped: str | None = None
    """The reason, if there is no result."""
    given_multipliers: bool = False
    """Whether it was told the optimal ones."""
    curve: Sequence[Point] = ()
    """The learning curve, and then the result. A reference has only that. See `comparable_curve`."""
    rates: Sequence[float] = ()
    """Each user's final mean rate, in bit/s/Hz."""
    feasible: bool = False
    """Whether the final means meet every limit."""
    confidence_interval: Sequence[float] | None = None
    """The 95% interval of the final EE, if it was sampled."""
    multipliers: Sequence[float] = ()
    """The multipliers of an agent's reward at the end."""
    notes: Sequence[str] = ()
    """What a reader of its row should know."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The fields of an agent's `Recipe`."""
    versions: Mapping[str, str] = field(default_factory=versions)
    """Of Python and the libraries that ran it."""
    seconds: float = 0.0
    """The wall time of training and evaluation."""
    env_seconds: float | None = None
    """The part of that spent in the training env."""
    score_interval: Sequence[float] | None = None
    """The 95% interval of the final score, if it was sampled."""
    delays_slots: Sequence[float] | None = None
    """Each user's final mean delay, with queues."""
    losses: Sequence[float] | None = None
    """The share of each user's packets that is dropped, with queues."""
    verdict: str | None = None
    """The final verdict. It is `None` too where an older release stored too little to tell."""
    score_ceiling: float | None = None
    """The highest possible score. Above 1, a score of 1 is the best that was found, and not the optimum's."""
    objective: str = "energy-efficiency"
    """The name of the task's objective."""
    cannot_reach_one: bool = False
    """Whether it saw old gains, and its score is against a policy that sees the present ones."""
    strict_score_interval: Sequence[float] | None = None
    """The 95% interval of the final strict score, if it was sampled."""
    track: str | None = None
    """Either "model-free" or "model-based", if the method states it."""
    counted_steps: int | None = None
    """The env steps of its training. `None` if it used no env from `make_env`, or if they were not counted."""
    budget: int | None = None
    """The most steps that its study allowed, if that had `max_steps`."""
    bandwidth_mhz: float | None = None
    """The task's bandwidth. Stored figures keep the model's units, whatever this and `slot_ms` are."""
    slot_ms: float | None = None
    """The task's slot length."""
    reset_states: int | None = None
    """The states that resets showed the agent, if they were counted."""
    changed_fields: Sequence[str] = field(default_factory=list)
    """The scenario fields, or "channel", in which an env of its training differed from the task."""
    start_multipliers: Sequence[float] | None = None
    """The multipliers that a training function chose for an env's start, if they were not zero."""
    assumptions: Sequence[str] = field(default_factory=list)
    """What one of our agents is told or takes for granted, and where it departs from its paper."""
    pretrained: bool = False
    """Whether the method of a live run states that it was trained before, or gave its policy without playing."""
    live_curves: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """The curves of a live run, by their names in `LiveResult`, to four digits."""
    worst_miss: Sequence[int | str | float] | None = None
    """The fields of the final `Evaluation.worst_miss`."""
    advice: Sequence[str] = field(default_factory=list)
    """The final `Evaluation.advice`."""

    @property
    def units(self) -> Units:
        """The units in which the run is shown."""
        return Units(self.bandwidth_mhz, self.slot_ms)

    @property
    def result(self) -> Point:
        """The last point of `curve`."""
        return self.curve[-1]

    @property
    def is_of_function(self) -> bool:
        """Whether a user's training function made it. Such a run has no settings but its budget."""
        return self.seed is not None and set(self.settings) == {"steps"}

    @property
    def steps(self) -> int | None:
        """The env steps of its training, or `None` if a training function's were not counted."""
        return self.counted_steps if self.is_of_function else self.result.steps

    @property
    def comparable_curve(self) -> Sequence[Point]:
        """The points of `curve` whose samples have one size. A worst case over users looks worse in a small sample."""
        return self.curve[:-1] if self.sampled and len(self.curve) > 1 else self.curve

    @property
    def can_pass_one(self) -> bool:
        """Whether its score is against the best that was found, which another policy may beat."""
        return (self.score_ceiling or 1) > 1

    @property
    def sampled(self) -> bool:
        """Whether its metrics were sampled. Those of queues that had not settled have no interval, and no verdict."""
        return self.confidence_interval is not None or self.verdict not in (MET, MISSED)

    def finished(
        self, result: Evaluation, steps: int = 0, decision_seconds: float | None = None, **fields: Any
    ) -> "Run":
        """This run, with its last evaluation.

        Args:
            result: The evaluation of the final policy.
            steps: The training steps before it.
            decision_seconds: The policy's time for one observation, if it was measured.
            **fields: Other fields to set.
        """
        last = Point.of(result, steps, None if decision_seconds is None else {"decision_ms": 1e3 * decision_seconds})
        return dataclasses.replace(
            self,
            curve=[*self.curve, last],
            rates=result.rates.tolist(),
            feasible=result.feasible,
            verdict=result.verdict,
            worst_miss=result.worst_miss and list(result.worst_miss),
            advice=list(result.advice),
            bandwidth_mhz=result.bandwidth_mhz,
            slot_ms=result.slot_ms,
            objective=result.objective,
            cannot_reach_one=result.optimum_knows_more,
            score_ceiling=result.score_ceiling,
            delays_slots=checks.plain(result.delays_slots),
            losses=checks.plain(result.losses),
            confidence_interval=result.confidence_interval and list(result.confidence_interval),
            score_interval=result.score_interval and list(result.score_interval),
            strict_score_interval=result.strict_score_interval and list(result.strict_score_interval),
            notes=[*self.notes, *result.notes],
            **fields,
        )

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Run":
        """The inverse of `dataclasses.asdict`.

        Args:
            fields: The fields of a row that any release has stored.

        Raises:
            ValueError: One is not valid.
        """
        for name in _REQUIRED_FIELDS:
            if name not in fields:
                raise ValueError(f"it has no {name!r}")
        try:
            run = msgspec.convert(upgraded_run(dict(fields)), cls)
        except msgspec.ValidationError as error:
            raise ValueError(str(error)) from None
        if run.skipped is None and not (run.curve and run.rates):
            raise ValueError("it holds no result")
        checks.choice("objective", run.objective, OBJECTIVES)
        if run.verdict not in (None, *VERDICTS):
            raise ValueError(f"verdict={checks.show(run.verdict)} is not valid")
        return run


def mixed_scoring_notes(runs: Sequence[Run]) -> list[str]:
    """A note for each task on which sampled strict scores of the releases 1.x stand beside newer ones."""
    notes = []
    sampled = [run for run in runs if run.strict_score_interval]
    for task in dict.fromkeys(run.task for run in sampled):
        of_task = [run for run in sampled if run.task == task]
        older = [run for run in of_task if run.versions.get("massive-mimo-env", "1.").startswith("1.")]
        if 0 < len(older) < len(of_task):
            policies = ", ".join(dict.fromkeys(run.policy for run in older))
            notes.append(
                f"On {task}, the strict scores of {policies} are from "
                "before release 2.0.0, and the others are not. The older ones can have wider intervals, and an error "
                "in common within those: run them again for a close comparison."
            )
    return notes
