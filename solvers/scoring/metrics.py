"""The table of metrics. A *metric* is one number that says how well a policy does, such as its mean transmit power.

A metric is declared here and nowhere else. Results, stored runs, summaries, CSV files and reports all read `METRICS`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Protocol

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import ENERGY_EFFICIENCY
from massive_mimo_env.units import Unit, Units


class Result(Protocol):
    """What a metric can be computed from. `Evaluation` has these and more, and describes them."""

    @property
    def rates(self) -> Floats: ...  # noqa: D102
    @property
    def delays_slots(self) -> Floats | None: ...  # noqa: D102
    @property
    def losses(self) -> Floats | None: ...  # noqa: D102


@dataclass(frozen=True)
class Metric:
    """How one number is found, stored and shown."""

    name: str
    """The name of its field in stored runs, and of its column in CSV files."""
    label: str
    """What a heading calls the metric, without its unit."""
    unit: str | Callable[[Units], Unit] = ""
    """The unit's name, or a function that picks a `Unit` from those of a task. Stored values keep the model's unit."""
    format: str = ".3g"
    """As for Python's `format`."""
    higher_is_better: bool = False
    compute: Callable[[Result], float | None] | None = None
    """Gives the value, or `None` where there is none. By default the value is the result's attribute `name`."""
    in_every_report: bool = False
    """Whether reports keep a column of its own for the metric. Others get one only where some run has a value."""
    in_results: bool = True
    """Whether the table of a single result gets a row for the metric, beside its fixed rows."""
    interval_field: str | None = None
    """The field of a result that holds the metric's 95% interval."""
    replaces: str | None = None
    """A metric that this one repeats in other units, and that a table leaves out where this one has a value."""
    only_when_timed: bool = False
    """Whether only a run's last point has the metric, and only on tasks where decisions are timed."""
    can_be_infinite: bool = False
    lowest: float = -math.inf
    """The least that the metric can be. An interval over seeds stops there."""

    def value_in(self, result: Result) -> float | None:
        """The metric of a result, in the model's own unit."""
        return self.compute(result) if self.compute else getattr(result, self.name, None)

    def unit_in(self, units: Units) -> Unit:
        """The unit in which a task shows the metric."""
        return Unit(self.unit) if isinstance(self.unit, str) else self.unit(units)

    def heading(self, units: Units) -> str:
        """The label, with any unit in brackets."""
        unit = self.unit_in(units)
        return unit.heading(self.label) if unit.name else self.label


def _worst(field: str) -> Callable[[Result], float | None]:
    def largest_of_the_users(result: Result) -> float | None:
        values = getattr(result, field)
        return None if values is None else float(values.max())

    return largest_of_the_users


def _fifth_percentile_rate(result: Result) -> float | None:
    """A queue is often empty, and then sends nothing, so with queues this percentile says nothing."""
    return getattr(result, "fifth_percentile_rate", None) if result.delays_slots is None else None


_RATE = attrgetter("rate")
_DELAY = attrgetter("delay")
_DECLARED = (
    Metric("score", "Score", format="z.3f", higher_is_better=True, in_every_report=True, in_results=False),
    Metric(
        "strict_score", "Strict score", format="z.3f", higher_is_better=True, in_every_report=True, in_results=False
    ),
    Metric(
        "objective_value", "Objective", format="#.5g", higher_is_better=True, in_every_report=True, in_results=False
    ),
    Metric(
        "energy_efficiency",
        "EE",
        ENERGY_EFFICIENCY.unit,
        format="#.5g",
        higher_is_better=True,
        in_every_report=True,
        in_results=False,
    ),
    Metric("live_score", "Live score", format="z.3f", higher_is_better=True, in_results=False),
    Metric("worst_shortfall", "Worst shortfall", _RATE, in_every_report=True, in_results=False, lowest=0),
    Metric(
        "worst_delay",
        "Worst delay",
        _DELAY,
        compute=_worst("delays_slots"),
        in_results=False,
        can_be_infinite=True,
        lowest=0,
    ),
    Metric("worst_excess_delay", "Worst excess delay", _DELAY, in_results=False, can_be_infinite=True, lowest=0),
    Metric("worst_loss", "Worst share of packets lost", compute=_worst("losses"), in_results=False, lowest=0),
    Metric(
        "fifth_percentile_rate",
        "5th percentile rate",
        _RATE,
        higher_is_better=True,
        compute=_fifth_percentile_rate,
        in_results=False,
        only_when_timed=True,
        lowest=0,
    ),
    Metric("decision_ms", "Time per decision", "ms", in_results=False, only_when_timed=True, lowest=0),
    Metric("mean_power_mw", "Transmit power", "mW", interval_field="mean_power_interval", lowest=0),
    Metric(
        "network_efficiency",
        "Network efficiency",
        attrgetter("efficiency"),
        format="#.4g",
        higher_is_better=True,
        interval_field="network_efficiency_interval",
    ),
    Metric(
        "megabits_per_joule",
        "Network efficiency",
        "Mbit/J",
        format=".5g",
        higher_is_better=True,
        in_results=False,
        replaces="network_efficiency",
    ),
)
METRICS = {metric.name: metric for metric in _DECLARED}
"""Every metric by name, in the order of the columns."""


def optional_metrics() -> list[Metric]:
    """The metrics that get a column only where some run has a value."""
    return [metric for metric in METRICS.values() if not metric.in_every_report]
