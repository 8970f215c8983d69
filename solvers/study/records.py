"""`Run`: the stored row of one policy on one task with one seed."""

import dataclasses
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import massive_mimo_env
from massive_mimo_env.inputs import checks
from solvers.scoring.evaluation import Evaluation

_LIBRARIES = ("gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")
_HUGE = 1e300


def versions() -> dict[str, str]:
    """Of everything that a result may depend on."""
    found = {"python": platform.python_version(), "massive-mimo-env": massive_mimo_env.__version__}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


@dataclass(frozen=True)
class Point:
    """A policy's figures after some training steps; 0 for a reference. Units are those of `Evaluation`."""

    steps: int
    energy_efficiency: float
    worst_shortfall: float
    score: float | None

    def __post_init__(self) -> None:
        checks.integer("steps", self.steps, 0, 2**62)
        checks.real("energy_efficiency", self.energy_efficiency, 0, _HUGE)
        checks.real("worst_shortfall", self.worst_shortfall, 0, _HUGE)
        checks.real("score", 0 if self.score is None else self.score, -_HUGE, _HUGE)

    @classmethod
    def of(cls, result: Evaluation, steps: int = 0) -> "Point":
        return cls(steps, result.energy_efficiency, result.worst_shortfall, result.score)


@dataclass(frozen=True)
class Run:
    """A finished run, or one that was skipped. Its result is the last point of `curve`."""

    task: str
    policy: str
    seed: int | None
    """`None` for a reference policy."""
    skipped: str | None = None
    """The reason, if there is no result."""
    given_multipliers: bool = False
    curve: Sequence[Point] = ()
    rates: Sequence[float] = ()
    feasible: bool = False
    confidence_interval: Sequence[float] | None = None
    """That of the final EE, if it was sampled."""
    multipliers: Sequence[float] = ()
    """Those of an agent's reward at the end."""
    notes: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=versions)
    seconds: float = 0.0
    env_seconds: float | None = None

    @property
    def result(self) -> Point:
        return self.curve[-1]

    def finished(self, result: Evaluation, steps: int = 0, **fields: Any) -> "Run":
        """This run, with its last evaluation."""
        return dataclasses.replace(
            self,
            curve=[*self.curve, Point.of(result, steps)],
            rates=result.rates.tolist(),
            feasible=result.feasible,
            confidence_interval=result.confidence_interval and list(result.confidence_interval),
            notes=[*self.notes, *result.notes],
            **fields,
        )

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Run":
        """The inverse of `dataclasses.asdict`. No field may be missing."""
        known = {entry.name: fields[entry.name] for entry in dataclasses.fields(cls)}
        run = cls(**{**known, "curve": [Point(**point) for point in known["curve"]]})
        if run.skipped is None and not run.curve:
            raise ValueError("it holds no result")
        return run
