"""What a delay limit costs, and how the optimum spends its power."""

from collections.abc import Sequence

import numpy as np
from figure_runner import Budget, Figures, Row
from matplotlib.figure import Figure

import solvers
from massive_mimo_env import TASKS, Scenario
from solvers.plots import COLOURS, EFFICIENCY, draw_power_by_queue, new_figure, power_by_queue

QUEUE = TASKS["MassiveMIMO-Queue-v0"].scenario


def _base(budget: Budget) -> Scenario:
    return QUEUE.replace(link_states=2, power_levels=10, buffer_packets=11) if budget.quick else QUEUE


def _at_limit(scenario: Scenario) -> list[Row]:
    rows = []
    for name, make in (("exact", solvers.solve), ("max-weight", solvers.max_weight_policy)):
        result = solvers.evaluate(scenario, make(scenario))
        figures = {"energy_efficiency": result.energy_efficiency, "score": result.score, "feasible": result.feasible}
        rows.append({"policy": name, "max_delay_slots": scenario.max_delay_slots, **figures})
    return rows


def delay_limit(budget: Budget) -> list[Row]:
    limits = budget.thin([1.5, 1.7, 2.0, 2.25, 2.5, 3.0])
    return budget.run(_at_limit, [(_base(budget).replace(max_delay_slots=limit),) for limit in limits])


def draw_delay_limit(rows: Sequence[Row]) -> Figure:
    figure = new_figure(6.4, 4.2)
    axes = figure.subplots()
    labels = {"exact": "exact optimum", "max-weight": "max-weight, tuned for each limit"}
    for (policy, label), colour, style in zip(labels.items(), COLOURS, ("-o", "--s"), strict=False):
        kept = [row for row in rows if row["policy"] == policy and row["feasible"]]
        points = np.reshape([(row["max_delay_slots"], row["energy_efficiency"]) for row in kept], (-1, 2))
        axes.plot(*points.T, style, color=colour, label=label)
    axes.set(xlabel="limit on the mean delay (slots)", ylabel=EFFICIENCY, title="Every point meets all its limits")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return figure


FIGURES: Figures = {
    "delay_limit": (delay_limit, draw_delay_limit),
    "queue_policy": (lambda budget: power_by_queue(_base(budget), solvers.solve(_base(budget))), draw_power_by_queue),
}
