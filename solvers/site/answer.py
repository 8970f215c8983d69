"""`Savings` as words, tables and a picture."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from solvers.reports import table
from solvers.reports.table import Table
from solvers.site.savings import BASELINES, BEST, NO_LIMIT_BINDS, Saving, Savings, Share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CSV_COLUMNS = (
    "baseline",
    *(f"{name}{end}" for name in ("power_saving", "efficiency_gain") for end in ("", "_low", "_high")),
    "most_power_saving",
    "best_power_mw",
    "baseline_power_mw",
    "best_network_efficiency",
    "baseline_network_efficiency",
    "cases",
    "cases_where_baseline_misses",
    "failed_drops",
    "no_saving_because",
)
_LABELS = {BEST: BEST, "open-loop": "least-power open loop", "closed-loop": "least-power closed loop"}
_ABOUT_THE_LOOPS = (
    "These two loops are tuned for the least power, with a P0 for each cell, over the whole band. The rows open-loop "
    "and closed-loop of the baselines are tuned for the task's objective. Our closed loop is a fixed offset for each "
    "user, without feedback, whereas a network's steps towards a target SINR."
)
_NO_SAVING = Saving(Share(math.nan, None), Share(math.nan, None), math.nan)  # a gap in a line
_AS_TUNED = "The brackets are 95% intervals for these policies as they were tuned, which was on a sample too."


def markdown(parts: Sequence[Table]) -> str:
    """The start of a report."""
    return "\n\n".join(["## What better power control saves", *map(table.markdown, parts)]) + "\n"


def _percent(share: Share, sign: str = "") -> str:
    ends = " [{:{sign}z.0%}, {:{sign}z.0%}]".format(*share.interval, sign=sign) if share.interval else ""
    return f"{share.value:{sign}z.0%}{ends}"


def _at_most(share: float) -> str:
    return f"{math.ceil(100 * share)}%"


def _verdicts(savings: Savings, policy: str) -> str:
    counts = Counter(case.results[policy].verdict or "none" for case in savings.cases)
    return next(iter(counts)) if len(counts) == 1 else ", ".join(f"{count} {name}" for name, count in counts.items())


def _headlines(savings: Savings, new_folder: str) -> Iterator[str]:
    scenario = savings.task.scenario
    if savings.why_no_saving(BASELINES[0]) == NO_LIMIT_BINDS:
        yield (
            "There is no saving to report, since no limit binds: every user meets its limits at the lowest power, "
            f"{scenario.min_power_mw:g} mW. If the file holds received powers and not gains, give --offset-db: "
            f"minus the transmit power in dBm. Otherwise raise the limits. Either needs --out {new_folder}."
        )
        return
    for baseline in BASELINES:
        loop = baseline.replace("-", " ")
        if savings.why_no_saving(baseline):
            where = f" on {savings.misses(baseline)} of {len(savings.cases)} drops" if len(savings.cases) > 1 else ""
            yield f"The {loop} misses a limit{where}, so there is no saving at equal service to report against it."
            continue
        saving = savings.against(baseline)
        yield (
            f"Against the {loop}, the best policy saves {_percent(saving.power)} of the transmit power, and changes "
            f"the {scenario.units.efficiency.name} by {_percent(saving.efficiency, '+')}. "
            f"No policy saves more than {_at_most(saving.most_power)} of that power."
        )


def answer(savings: Savings, new_folder: str = "NEW_FOLDER") -> list[Table]:
    """One sentence for each baseline, the policies' figures, and how to read them.

    Args:
        savings: What was found.
        new_folder: The folder that any advice names for another run, since a changed task cannot join this one.
    """
    units = savings.task.scenario.units
    figures = {
        "Transmit power (mW)": ("mean_power_mw", 1.0),
        units.efficiency.heading("Network efficiency"): ("network_efficiency", units.efficiency.factor),
        units.rate.heading("Mean rate"): ("rates", units.rate.factor),
    }
    if savings.task.traffic.has_queues:
        figures[units.delay.heading("Mean delay")] = ("delays_slots", units.delay.factor)
        figures["Share lost"] = ("losses", 1.0)
    rows = [
        (
            _LABELS[policy],
            *(f"{factor * savings.mean(policy, field):.4g}" for field, factor in figures.values()),
            _verdicts(savings, policy),
        )
        for policy in (BEST, *BASELINES)
    ]
    return [
        *map(Table, _headlines(savings, new_folder)),
        Table("Means over the users:", ("Policy", *figures, "Limits"), rows),
        *map(Table, _notes(savings, new_folder)),
    ]


def _notes(savings: Savings, new_folder: str) -> Iterator[str]:
    scenario = savings.task.scenario
    yield f"This assumes antennas={scenario.antennas} and noise_dbm={scenario.noise_dbm:g}, which --set changes."
    yield _ABOUT_THE_LOOPS
    drops = len(savings.cases) + savings.failed_drops
    if drops > 1:
        why = "With a load, a policy is planned for one set of positions. So this" if scenario.queues else "This"
        yield f"{why} is the mean over {len(savings.cases)} fixed drops. The brackets are 95% intervals over drops."
    elif savings.policy.scenario.roaming:
        yield "Users roam, so a limit holds on average over their positions. " + _AS_TUNED
    else:
        yield "This is one fixed drop. " + _AS_TUNED
    if savings.failed_drops:
        yield f"{savings.failed_drops} of {drops} drops are left out, since no policy was found that meets the limits."
    if scenario.queues:
        yield (
            "With queues the best policy is the best that was found. The most that can be saved ignores the delay "
            "limits, and is for policies that carry as much."
        )
    if savings.misses(BEST):
        yield "The best policy misses a limit by the error of its own sample, so the terms are not quite equal."
    reported = [savings.against(baseline) for baseline in BASELINES if not savings.why_no_saving(baseline)]
    if any(saving.efficiency.value < 0 < saving.power.value for saving in reported):
        yield "Less power can mean fewer bits per joule: a loop gives spare rate for the same circuit power."
    if scenario.bandwidth_mhz is None:
        yield f"For Mbit/J and Mbit/s, run it again with --set bandwidth_mhz=MHZ --out {new_folder}."


def csv_rows(savings: Savings) -> Iterator[tuple[object, ...]]:
    """The cells under `CSV_COLUMNS`, for each baseline. Those of a saving that is none are empty."""
    for baseline in BASELINES:
        saving = savings.against(baseline)
        reason = savings.why_no_saving(baseline)
        shares: list[float | None] = []
        for share in (saving.power, saving.efficiency):
            shares += [share.value, *(share.interval or (None, None))]
        means = [
            savings.mean(each, field) for field in ("mean_power_mw", "network_efficiency") for each in (BEST, baseline)
        ]
        counts = (len(savings.cases), savings.misses(baseline), savings.failed_drops)
        shares.append(saving.most_power)
        yield baseline, *([None] * len(shares) if reason else shares), *means, *counts, reason


def sweep_table(field: str, sweep: Mapping[float, Savings | None]) -> Table:
    """A row for each value of a field. `None` stands where the limits cannot be met."""
    rows = []
    for value, savings in sweep.items():
        cells = ["limits not met"] * len(BASELINES)
        if savings is not None:
            cells = [savings.why_no_saving(name) or _percent(savings.against(name).power) for name in BASELINES]
        rows.append((f"{value:g}", *cells, str(savings.failed_drops) if savings else "all"))
    columns = (field, *(f"Against {name}" for name in BASELINES), "Drops left out")
    return Table(f"Transmit power saved at each {field}:", columns, rows)


def plot_sweep(field: str, sweep: Mapping[float, Savings]) -> "Figure":
    """The savings against a scenario field, in the units of the results."""
    from solvers.plots import COLOURS, new_figure

    units = next(iter(sweep.values())).task.scenario.units
    names = {"load": "load of a user", "min_rate": "minimum rate", "max_delay_slots": "delay limit"}
    unit = {"load": units.rate, "min_rate": units.rate, "max_delay_slots": units.delay}.get(field)
    values = sorted(sweep)
    places = [value * (unit.factor if unit else 1) for value in values]
    figure = new_figure(10, 4.2)
    power, efficiency = figure.subplots(1, 2)
    for baseline, colour in zip(BASELINES, COLOURS, strict=False):
        savings = [
            _NO_SAVING if sweep[value].why_no_saving(baseline) else sweep[value].against(baseline) for value in values
        ]
        for axes, shares in (
            (power, [each.power for each in savings]),
            (efficiency, [each.efficiency for each in savings]),
        ):
            axes.plot(places, [share.value for share in shares], "o-", color=colour, label=f"against {baseline}")
            lows, highs = zip(*(share.interval or (math.nan, math.nan) for share in shares), strict=True)
            axes.fill_between(places, lows, highs, color=colour, alpha=0.15, linewidth=0)
        power.plot(places, [each.most_power for each in savings], ":", color=colour, label="the most for any policy")
    power.set_ylabel("transmit power saved")
    efficiency.set_ylabel(f"change in {units.efficiency.name}")
    for axes in (power, efficiency):
        axes.set_xlabel(unit.heading(names[field]) if unit else field)
        axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:z.3g}%")
        axes.grid(alpha=0.25)
    figure.legend(*power.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle("The best policy against the loops, with 95% intervals")
    return figure
