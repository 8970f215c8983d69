"""How the two sides of the optimum, and the baselines, move with the load."""

from collections.abc import Sequence

import numpy as np
from figure_runner import Budget, Figures, Row
from matplotlib.figure import Figure

import solvers
from massive_mimo_env import Scenario, Task
from massive_mimo_env.tasks import TASKS
from solvers.baselines.references import REFERENCES
from solvers.benchmark.networks import rates_at_5_mw
from solvers.optimum.large_queues.method import score_reference
from solvers.plots import COLOURS, EFFICIENCY, new_figure

TRAFFIC = TASKS["MassiveMIMO-Traffic-v0"]
_STYLES = {
    "bound": ("upper bound", "black", ":"),
    "adp": ("reference policy", COLOURS[0], "-o"),
    "max-weight": ("max-weight, tuned per user", COLOURS[1], "--s"),
    "best-constant": ("best constant powers", COLOURS[2], "-.^"),
}


def with_load(scenario: Scenario, share: float) -> Task:
    """Each user gets one packet a slot, which carries this share of its mean rate when all send at 5 mW."""
    loads = share * rates_at_5_mw(Task(scenario.replace(load=None, packet_size=4, max_delay_slots=None), "block"))
    return Task(scenario.replace(load=loads, packet_size=loads, max_delay_slots=4), "block")


def _at_load(scenario: Scenario, share: float, quick: bool) -> list[Row]:
    task = with_load(scenario, share)
    reference = score_reference(task)
    rows: list[Row] = [
        {
            "policy": "bound",
            "energy_efficiency": reference.bracket.bound.value,
            "score": reference.ceiling,
            "worst_delay": None,
        }
    ]
    for name in list(_STYLES)[1:]:
        result = solvers.evaluate(task, REFERENCES[name].make(task), samples=20_000 if quick else 100_000)
        assert result.delays_slots is not None
        rows.append(
            {
                "policy": name,
                "energy_efficiency": result.energy_efficiency,
                "score": result.score,
                "worst_delay": result.delays_slots.max(),
            }
        )
    return [{"load_share": share, **row} for row in rows]


def traffic_load(budget: Budget) -> list[Row]:
    scenario = TRAFFIC.scenario
    if budget.quick:
        return budget.run(_at_load, [(Scenario(drop_seed=19, power_levels=8), 0.8, True)])
    return budget.run(_at_load, [(scenario, share, False) for share in (0.4, 0.55, 0.7, 0.8, 0.88, 0.94)])


def draw_traffic_load(rows: Sequence[Row]) -> Figure:
    figure = new_figure(13, 4.2)
    panels = {
        "energy_efficiency": EFFICIENCY,
        "score": "score (1 is the reference policy)",
        "worst_delay": "longest mean delay (slots; the limit is 4)",
    }
    for axes, (metric, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for policy, (name, colour, style) in _STYLES.items():
            points = np.array(
                [(100 * row["load_share"], row[metric]) for row in rows if row["policy"] == policy], dtype=float
            )
            axes.plot(*points.T, style, color=colour, label=name, markersize=5)
        axes.set(xlabel="load (% of the rate when all send at 5 mW)", ylabel=label)
        axes.grid(alpha=0.25)
    figure.axes[0].legend(frameon=False)
    return figure


FIGURES: Figures = {"traffic_load": (traffic_load, draw_traffic_load)}
