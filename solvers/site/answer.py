"""`Savings` as words, tables and a picture."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from solvers.scoring.verdict import MISSED
from solvers.site.savings import BASELINES, BEST, Savings, Share
from solvers.study.report import markdown_table, plain_markdown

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
)
_AS_TUNED = "The brackets are 95% intervals for these policies as they were tuned, which was on a sample too."


class Part(NamedTuple):
    """A paragraph, or a table with a title."""

    text: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


def markdown(parts: Sequence[Part]) -> str:
    """The start of a report."""
    blocks = ["## What better power control saves"]
    for part in parts:
        blocks.append(plain_markdown(part.text))
        if part.columns:
            blocks.append(markdown_table(part.columns, part.rows))
    return "\n\n".join(blocks) + "\n"


def _percent(share: Share, sign: str = "") -> str:
    ends = " [{:{sign}z.0%}, {:{sign}z.0%}]".format(*share.interval, sign=sign) if share.interval else ""
    return f"{share.value:{sign}z.0%}{ends}"


def _at_most(share: float) -> str:
    return f"{math.ceil(100 * share)}%"


def _misses(savings: Savings, policy: str) -> int:
    return sum(case.results[policy].verdict == MISSED for case in savings.cases)


def _verdicts(savings: Savings, policy: str) -> str:
    counts = Counter(case.results[policy].verdict or "none" for case in savings.cases)
    return next(iter(counts)) if len(counts) == 1 else ", ".join(f"{count} {name}" for name, count in counts.items())


def answer(savings: Savings) -> list[Part]:
    """One sentence for each baseline, the policies' figures, and how to read them."""
    units = savings.task.scenario.units
    sentences = []
    for baseline in BASELINES:
        saving = savings.against(baseline)
        sentences.append(
            Part(
                f"Against the {baseline.replace('-', ' ')}, the best policy saves {_percent(saving.power)} of the "
                f"transmit power, and changes the {units.efficiency.name} by {_percent(saving.efficiency, '+')}. "
                f"No policy saves more than {_at_most(saving.most_power)} of that power."
            )
        )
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
            policy,
            *(f"{factor * savings.mean(policy, field):.4g}" for field, factor in figures.values()),
            _verdicts(savings, policy),
        )
        for policy in (BEST, *BASELINES)
    ]
    return [
        *sentences,
        Part("Means over the users:", ("Policy", *figures, "Limits"), rows),
        *map(Part, _notes(savings)),
    ]


def _notes(savings: Savings) -> Iterator[str]:
    scenario = savings.task.scenario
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
    for policy in (BEST, *BASELINES):
        if _misses(savings, policy):
            yield f"{policy.capitalize()} misses a limit, so it is not compared on equal terms."
    if any(saving.efficiency.value < 0 < saving.power.value for saving in map(savings.against, BASELINES)):
        yield "Less power can mean fewer bits per joule: a loop gives spare rate for the same circuit power."
    if scenario.bandwidth_mhz is None:
        yield "For Mbit/J and Mbit/s, set bandwidth_mhz."


def csv_rows(savings: Savings) -> Iterator[tuple[object, ...]]:
    """The cells under `CSV_COLUMNS`, for each baseline."""
    for baseline in BASELINES:
        saving = savings.against(baseline)
        shares: list[float | None] = []
        for share in (saving.power, saving.efficiency):
            shares += [share.value, *(share.interval or (None, None))]
        means = [
            savings.mean(each, field) for field in ("mean_power_mw", "network_efficiency") for each in (BEST, baseline)
        ]
        counts = (len(savings.cases), _misses(savings, baseline), savings.failed_drops)
        yield baseline, *shares, saving.most_power, *means, *counts


def sweep_table(field: str, sweep: Mapping[float, Savings | None]) -> Part:
    """A row for each value of a field. `None` stands where the limits cannot be met."""
    rows = []
    for value, savings in sweep.items():
        cells = ["limits not met"] * len(BASELINES)
        if savings is not None:
            cells = [_percent(savings.against(name).power) + " †" * bool(_misses(savings, name)) for name in BASELINES]
        rows.append((f"{value:g}", *cells, str(savings.failed_drops) if savings else "all"))
    columns = (field, *(f"Against {name}" for name in BASELINES), "Drops left out")
    return Part(f"Transmit power saved at each {field}. At †, that loop misses a limit:", columns, rows)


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
        savings = [sweep[value].against(baseline) for value in values]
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
