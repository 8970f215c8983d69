"""Who gets what rate in a roaming network, and what a real radio costs the optimum."""

import warnings
from collections.abc import Sequence

import numpy as np
from figure_runner import Budget, Figures, Row
from matplotlib.figure import Figure

import solvers
from massive_mimo_env import TASKS
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.baselines.references import REFERENCES
from solvers.optimum.sampling import SCORING, sample_slots, stream
from solvers.plots import COLOURS, EFFICIENCY, new_figure
from solvers.scoring.evaluation import as_policy

ROAMING = TASKS["MassiveMIMO-Roaming-v0"]
URBAN = TASKS["MassiveMIMO-Urban-v0"]
_SHARES = np.r_[0.002, 0.005, np.linspace(0.01, 0.99, 99), 0.998]
_RADIOS = {
    "ZF, perfect knowledge": ("zf", None),
    "ZF, pilots": ("zf", 100),
    "MR, perfect knowledge": ("mr", None),
    "MR, pilots": ("mr", 100),
}


def rate_distribution(budget: Budget) -> list[Row]:
    rows = []
    for name in ("slot-optimum", "best-constant", "wmmse", "full-power"):
        policy = as_policy(ROAMING, REFERENCES[name].make(ROAMING))
        batches = sample_slots(ROAMING, budget.samples // 5, stream(0, SCORING))
        rates = [full_buffer_metrics(slots.outcomes(policy.act(slots.observations))).rates for slots in batches]
        points = zip(_SHARES.tolist(), np.ravel(np.quantile(np.vstack(rates), _SHARES)).tolist(), strict=True)
        rows += [{"policy": name, "share": share, "rate": rate} for share, rate in points]
    return rows


def draw_rate_distribution(rows: Sequence[Row]) -> Figure:
    figure = new_figure(6.8, 4.2)
    axes = figure.subplots()
    names = dict.fromkeys(row["policy"] for row in rows)
    for name, colour, style in zip(names, COLOURS, ("-", "--", "-.", ":"), strict=False):
        line = [(row["rate"], row["share"]) for row in rows if row["policy"] == name]
        axes.plot(*np.transpose(line), style, color=colour, label=name)
    axes.axhline(0.05, color="0.5", linewidth=0.8, label="5th percentile")
    axes.axvspan(*np.unique(ROAMING.scenario.min_rates), color="0.9", zorder=0, label="minimum mean rates")
    axes.set(xlabel="a user's rate in one slot (bit/s/Hz)", ylabel="share below it", title="MassiveMIMO-Roaming-v0")
    axes.set(xlim=(0, None), ylim=(0, 1))
    axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.07))
    return figure


def _with_radio(radio: str, antennas: int, samples: int) -> list[Row]:
    receiver, pilots = _RADIOS[radio]
    task = URBAN.replace(antennas=antennas, receiver=receiver, pilot_power_mw=pilots, min_rate=0)
    with warnings.catch_warnings():  # the row says it
        warnings.filterwarnings("ignore", ".* of the slots were not proved")
        found = solvers.estimate_optimum(task, samples, multipliers=0, max_boxes=2000)
    low, high = found.confidence_interval
    figures = {
        "energy_efficiency": found.energy_efficiency,
        "low": low,
        "high": high,
        "rate": float(found.rates.mean()),
    }
    return [{"radio": radio, "antennas": antennas, **figures, "proved_share": found.proved_share}]


def real_radio(budget: Budget) -> list[Row]:
    sizes = budget.thin([16, 32, 64, 128, 256, 512, 1024])
    return budget.run(_with_radio, [(radio, size, budget.samples // 10) for radio in _RADIOS for size in sizes])


def draw_real_radio(rows: Sequence[Row]) -> Figure:
    figure = new_figure(10, 4.2)
    panels = {"energy_efficiency": f"optimal {EFFICIENCY}", "rate": "mean rate at that optimum (bit/s/Hz)"}
    for axes, (field, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for radio, (receiver, pilots) in _RADIOS.items():
            sizes, values = np.transpose([(row["antennas"], row[field]) for row in rows if row["radio"] == radio])
            style = ("--" if pilots else "-") + "os"[receiver == "mr"]
            axes.plot(
                sizes,
                values,
                style,
                color=COLOURS[receiver == "mr"],
                fillstyle="none" if pilots else "full",
                label=radio,
            )
        axes.set(xlabel="antennas per station", ylabel=label, xscale="log", ylim=(0, None))
        axes.set_xticks(sizes, [f"{size:.0f}" for size in sizes])
        axes.tick_params(which="minor", bottom=False)
        axes.grid(alpha=0.25)
    figure.axes[0].legend(frameon=False)
    figure.suptitle("The urban setting, without a minimum rate")
    return figure


FIGURES: Figures = {
    "rate_distribution": (rate_distribution, draw_rate_distribution),
    "real_radio": (real_radio, draw_real_radio),
}
