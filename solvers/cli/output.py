"""What the commands print. Results go to standard output, and all else to standard error."""

import shutil
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from massive_mimo_env import Scenario, Task, link_gains
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import ENERGY_EFFICIENCY
from massive_mimo_env.scenario.gain_maps.reading import Survey
from solvers.benchmark.ranking import Ranking
from solvers.optimum.recorded.expectation import constant_metrics
from solvers.optimum.sampled import BracketedOptimum, SampledOptimum
from solvers.optimum.solution import Solution
from solvers.policies.table_size import summed_states
from solvers.reports import console
from solvers.reports.table import Table
from solvers.scoring.summary import MOST_USERS_LISTED, number_text, plus_minus
from solvers.streams import say
from solvers.study.report import Report

_HEADING_WIDTH = 11
_NARROW = 80
_TYPICAL_SAMPLES = 500
_UNHEARD_DB = -150.0


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a title and a table."""
    console.show(Table(title, columns, list(rows)))


def print_list(title: str, entries: Mapping[str, str]) -> None:
    """Print names, each with its description wrapped beside it."""
    say(title)
    indent = max(map(len, entries), default=0) + 4
    width = max(shutil.get_terminal_size((120, 0)).columns, indent + 20)
    for name, text in entries.items():
        say(textwrap.fill(text, width, initial_indent=f"  {name}".ljust(indent), subsequent_indent=" " * indent))
    say("")


def _objective_rows(task: Task, objective: str, efficiency: str) -> list[tuple[str, str]]:
    """The objective's row, and that of the EE if it is another."""
    efficiency_row = (ENERGY_EFFICIENCY.heading, efficiency)
    if task.objective is ENERGY_EFFICIENCY:
        return [efficiency_row]
    return [(task.objective.heading, objective), efficiency_row]


def _energy_rows(found: Solution | SampledOptimum) -> list[tuple[str, str]]:
    unit = found.units.efficiency
    return [
        ("Mean transmit power (mW)", number_text(found.mean_power_mw)),
        (unit.heading("Network efficiency"), number_text(found.network_efficiency, factor=unit.factor)),
    ]


def print_solution(name: str, solution: Solution, all_users: bool = True) -> None:
    """Print the exact optimum of the task called `name`."""
    scenario = solution.policy.scenario
    task = solution.policy.task
    unit = task.objective.unit
    discounted = solution.discounted_return
    states = "states" if task.binned else "samples"
    actions = f"{scenario.action_count:,}" if task.binned else f"{scenario.power_levels}^{scenario.users}"
    size = f"{summed_states(task):,} {states}, {actions} actions"
    rows = [
        *_objective_rows(task, f"{solution.objective_value:#.9g}", f"{solution.energy_efficiency:#.9g}"),
        (f"Upper bound ({unit})", f"{solution.upper_bound:#.9g}"),
        ("Relative gap", f"{solution.gap:.1e}"),
        ("Certified to 1e-6", "yes" if solution.converged else "NO"),
        *_energy_rows(solution),
        *([] if discounted is None else [(f"Discounted return ({unit})", f"{discounted:#.9g}")]),
        (f"{states.title()} in which it randomises", str(len(solution.policy.randomised))),
    ]
    print_table(f"The exact optimum of {name} ({size})", ("Metric", "Value"), rows)
    _print_users(solution, "Per user", 7, all_users)
    for note in solution.notes:
        say(note)


def _named_rows(table: Floats, all_users: bool) -> dict[str, Floats]:
    """A table's row for each user or, of many users, a summary of each column."""
    if all_users or len(table) <= MOST_USERS_LISTED:
        return {str(user): values for user, values in enumerate(table)}
    return {"lowest": table.min(axis=0), "mean": table.mean(axis=0), "highest": table.max(axis=0)}


def _print_users(solution: Solution | SampledOptimum, title: str, digits: int, all_users: bool) -> None:
    scenario = solution.policy.scenario
    rate_prices, delay_prices = np.split(solution.multipliers, [scenario.users])
    rate = scenario.units.rate
    delay = scenario.units.delay
    columns = {
        rate.heading("Rate"): rate.of(solution.rates),
        rate.heading("Minimum"): rate.of(scenario.min_rates),
        _multiplier_heading(solution.policy.task): rate_prices,
        "Share lost": solution.losses,
        delay.heading("Delay"): delay.of(solution.delays_slots),
        delay.heading("Limit"): delay.of(scenario.max_delays),
        "Its multiplier": delay_prices,
    }
    shown = {name: values for name, values in columns.items() if values is not None and len(values)}
    table = np.column_stack(list(shown.values()))
    named = _named_rows(table, all_users)
    if len(named) < scenario.users:
        title += f": each column over {scenario.users} users. --all-users lists them"
    rows = ((name, *(f"{value:.{digits}g}" for value in values)) for name, values in named.items())
    print_table(title, ("User", *shown), rows)


def _multiplier_heading(task: Task) -> str:
    return f"Multiplier ({task.objective.multiplier_unit})"


def _with_error(value: float | None, interval: Sequence[float] | None) -> str:
    return "-" if value is None else f"{value:#.5g}{plus_minus(interval)}"


def _print_bracket(name: str, found: BracketedOptimum, all_users: bool) -> None:
    objective = found.policy.task.objective
    ceiling = "none" if found.score_ceiling is None else f"{found.score_ceiling:.3f}"
    rows = [
        (
            f"Reference policy: {objective.short_name} ({objective.unit})",
            _with_error(found.objective_value, found.objective_interval),
        ),
        ("Its Lagrangian", _with_error(found.lagrangian, found.lagrangian_interval)),
        (
            f"Upper bound on the optimal {objective.short_name}",
            _with_error(found.upper_bound, found.upper_bound_interval),
        ),
        ("Highest possible score, where the reference has 1", ceiling),
        *_energy_rows(found),
    ]
    print_table(f"Both sides of the optimum of {name}, with 95% intervals", ("Metric", "Value"), rows)
    _print_users(found, "The reference policy, per user", 4, all_users)


def _print_sampled_optimum(name: str, found: SampledOptimum, all_users: bool) -> None:
    task = found.policy.task
    unit = found.units.rate
    objective, *others = _objective_rows(task, f"{found.objective_value:#.5g}", f"{found.energy_efficiency:#.5g}")
    rows = [
        objective,
        ("Its 95% interval", "{:#.5g} to {:#.5g}".format(*found.objective_interval)),
        *others,
        *_energy_rows(found),
        (unit.heading("5th percentile of rates"), f"{unit.factor * found.fifth_percentile_rate:.3g}"),
        ("Slots proved", f"{round(found.proved_share * found.samples):,} of {found.samples:,}"),
    ]
    print_table(f"The sampled optimum of {name}", ("Metric", "Value"), rows)
    groups: dict[tuple[str, ...], list[int]] = {}
    rates = (unit.factor * each for each in (found.rates, found.rate_intervals, task.scenario.min_rates))
    each = zip(*rates, found.multipliers, strict=True)
    for user, (rate, interval, least, price) in enumerate(each):
        groups.setdefault((f"{rate:.4g}{plus_minus(interval)}", f"{least:.6g}", f"{price:.4g}"), []).append(user)
    if not all_users and len(groups) > MOST_USERS_LISTED:
        _print_users(found, "Per user", 4, all_users)
        return
    columns = ("Users", unit.heading("Rate"), unit.heading("Minimum"), _multiplier_heading(task))
    print_table("Per user", columns, ((_ranges(users), *cells) for cells, users in groups.items()))


def print_estimate(name: str, found: SampledOptimum, all_users: bool = True) -> None:
    """Print the sampled optimum of the task called `name`."""
    if isinstance(found, BracketedOptimum):
        _print_bracket(name, found, all_users)
    else:
        _print_sampled_optimum(name, found, all_users)
    for note in found.notes:
        say(note)


def _ranges(numbers: list[int]) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def print_survey(name: str, survey: Survey) -> None:
    """Per station: its own positions, the range of its gains, and the share of all positions that it does not hear."""
    positions = len(survey.gains_db)
    homes = survey.gains_db.argmax(axis=1)
    rows = []
    for station, label in enumerate(survey.stations):
        gains = survey.gains_db[:, station]
        heard = gains[gains > -np.inf]
        span = f"{heard.min():.1f} to {heard.max():.1f}" if len(heard) else "-"
        own = np.count_nonzero(homes == station)
        rows.append((str(station), str(label), f"{own:,}", span, f"{1 - len(heard) / positions:.1%}"))
    title = f"Read {positions:,} positions from {name}"
    if survey.unheard_positions:
        title += f", and left out {survey.unheard_positions:,} that no station hears"
    print_table(title, ("Station", "Column", "Positions where strongest", "Gains (dB)", "Not heard"), rows)


def print_recording(name: str, task: Task, all_users: bool) -> None:
    """Per user: its typical gains, and its mean rate over all samples when all send at full power."""
    kept = ("recorded_gains", "min_power_mw", "max_power_mw", "bandwidth_mhz", "allow_unusual")
    scenario = Scenario(**{field: getattr(task.scenario, field) for field in kept})
    task = Task(scenario)
    samples = scenario.recorded_gains.array
    users = np.arange(scenario.users)
    signal, interference = link_gains(task, samples[:: max(1, len(samples) // _TYPICAL_SAMPLES)])
    own = interference[:, users, users].copy()
    interference[:, users, users] = 0
    full_power = np.full((1, scenario.users), scenario.power_levels - 1)
    rates = scenario.units.rate.factor * constant_metrics(task, full_power).rates[0]
    typical = np.median([signal, interference.sum(axis=2), own], axis=1)
    table = np.vstack([10 * np.log10(np.maximum(scenario.max_power_mw * typical, 1e-30)), rates]).T
    named = _named_rows(table, all_users)
    rows = [
        (user, *(f"{db:.1f}" if db > _UNHEARD_DB else "none" for db in values[:3]), f"{values[3]:.6g}")
        for user, values in named.items()
    ]
    title = (
        f"Read {len(samples):,} samples of {scenario.users} users from {name}. When all send at "
        f"max_power_mw={scenario.max_power_mw:g}, each has these median powers over the noise, and this mean rate:"
    )
    columns = ("User", "Signal (dB)", "From others (dB)", "From itself (dB)", scenario.units.rate.heading("Rate"))
    print_table(title, columns, rows)


def print_report(report: Report) -> None:
    """Print a study's tables and notes."""
    for task in report.summaries:
        console.show(report.table_of(task), _HEADING_WIDTH)
        say("")
    say(report.legend)
    say(f"\nThe tables, plots and runs are in {report.folder.path}: start with report.md.")


def print_first_tables(report: Report, all_rows: bool) -> None:
    """Print what a newcomer needs of a study, in 80 columns. Without `all_rows`, most baselines are left out."""
    for task in report.summaries:
        table = report.first_table(task, all_rows)
        console.show(table._replace(title=textwrap.fill(table.title, _NARROW), notes=()))
        for note in table.notes:
            say(textwrap.fill(note, _NARROW, initial_indent="- ", subsequent_indent="  "))
    closing = (
        "A score is 1 for the optimum, and the strict score also counts the limits. --full prints every row, column "
        f"and note. The tables, plots and runs are in {report.folder.path}: start with report.md."
    )
    say("\n" + textwrap.fill(closing, _NARROW, break_long_words=False, break_on_hyphens=False))


def print_ranking(ranking: Ranking) -> None:
    """Print a suite's tables and notes, and last the place of each method that was run."""
    for table in ranking.tables():
        console.show(table)
    for note in ranking.notes():
        say(f"- {note}")
    say(f"\n{ranking.protocol.legend}\n")
    for sentence in ranking.verdicts():
        say(sentence)


def print_answer(parts: Sequence[Table]) -> None:
    """Print what better power control saves."""
    for part in parts:
        if part.columns:
            say("")
        console.show(part, _HEADING_WIDTH)
    say("")
