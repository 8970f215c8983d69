"""From recorded slots to means with intervals.

An interval is taken over independent units. A unit is an episode, or a stretch of a very long one that is all but
independent of the next. If a policy's memory outlasts episodes, whoever plays the policy names the units.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.outcomes import OutcomeColumns
from massive_mimo_env.simulation.recording import Slots
from solvers.errors import SlowMixingError
from solvers.optimum import settling
from solvers.optimum.method import horizon_of
from solvers.optimum.sampling import RateHistogram
from solvers.optimum.score_reference import Regrets, Scorer
from solvers.scoring.estimates import sampled_evaluation
from solvers.scoring.level_shifts import TRIED_SLOTS, PlayedSlots
from solvers.scoring.result import Evaluation
from solvers.scoring.sums import Errors, PolicyMeans, SlotSums

_FEW_UNITS = 20
_FEW_RUNS = 10
_WARM_UPS_PER_STRETCH = 10
_FALSE_ALARMS = 0.01  # how often the halves of a settled policy's runs seem to disagree


class Place(NamedTuple):
    """Where some slots lie in the runs of a policy with a memory."""

    unit: int
    """The number of their run or, if there is only one run, of their stretch."""
    stretch: int = 0
    is_late: bool = False
    """Whether they are in the second half of the run."""


class _Part(NamedTuple):
    """Some consecutive slots of one episode."""

    episode: int
    stretch: int
    phase: int
    place: Place | None


class _WarmUp(NamedTuple):
    """The first slots of each episode, which do not count."""

    phases: int
    slots: int
    settled: bool
    """Whether the episodes have forgotten their start by then."""


class RolloutStatistics:
    """Sums the slots that a policy has run on a task.

    Args:
        task: The task.
        scorer: The task's `Scorer`.
        mixed_starts: Whether the episodes start as `Simulator` starts them under that name, and not as the env does.

    Attributes:
        slots: How many have been added.
    """

    def __init__(self, task: Task, scorer: Scorer, mixed_starts: bool = True) -> None:
        self.task = task
        self.scorer = scorer
        self.horizon = horizon_of(task)
        self.slots = 0
        self._start_memory = 0 if mixed_starts else self.horizon.start_memory
        self._opening_slots = self.horizon.steps // 5
        self._columns = OutcomeColumns(task.scenario)
        self._sums: dict[_Part, Floats] = {}  # each as `SlotSums.to_array` gives it
        self._lengths: dict[int, int] = {}  # by episode
        self._began_full: set[int] = set()
        self._histograms: dict[int, RateHistogram] = defaultdict(RateHistogram)  # by phase
        self._unproved = 0
        self._gap = 0.0
        self._played: list[PlayedSlots] = []
        self._played_every = 1

    def add(self, slots: Slots | None, place: Place | None = None) -> None:
        """Add slots. They have a `place` if the policy's memory outlasts episodes."""
        if slots is None:
            return
        metrics = self._columns.metrics(slots.outcomes)
        weights = self.horizon.discount ** slots.ages.astype(float)
        regrets = self._regrets(slots)
        rows = weights[:, None] * SlotSums.of(metrics, regrets).to_array()

        phases = self._phases_of(slots.ages)
        stretches = slots.ages // self.horizon.independent_after
        if self.horizon.discount < 1:  # discounted stretches of one episode are not alike, so they stay together
            stretches = np.zeros_like(stretches)
        order = np.lexsort((slots.ages, slots.episodes))
        parts = np.column_stack([slots.episodes, stretches, phases])[order]
        firsts = np.flatnonzero(np.diff(parts, axis=0, prepend=-1).any(axis=1))
        sums = np.add.reduceat(rows[order], firsts)
        oldest = np.maximum.reduceat(slots.ages[order], firsts)
        for part, total, age in zip(parts[firsts].tolist(), sums, oldest.tolist(), strict=True):
            self._merge(_Part._make([*part, place]), total, age + 1)

        self._began_full.update(slots.episodes[(slots.ages == 0) & metrics.queues.any(axis=1)].tolist())
        for phase in np.unique(phases).tolist():
            self._histograms[phase].add(metrics.rates[phases == phase], weights[phases == phase])
        self._keep_for_advice(slots, order)
        self.slots += len(rows)

    def _keep_for_advice(self, slots: Slots, order: Ints) -> None:
        """Keep slots at even steps through the whole run. Whenever there are too many, the step doubles."""
        kept = order[-self.slots % self._played_every :: self._played_every]
        self._played.append(PlayedSlots(slots.gains[kept], slots.levels[kept]))
        while (self.slots + len(order)) // self._played_every > 2 * TRIED_SLOTS:
            self._played = [PlayedSlots._make(column[::2].copy() for column in self._all_played())]
            self._played_every *= 2

    def _all_played(self) -> PlayedSlots:
        return PlayedSlots._make(map(np.concatenate, zip(*self._played, strict=True)))

    def absorb(self, other: "RolloutStatistics", place: Place | None = None) -> None:
        """Add all that another holds. `place` is as in `add`."""
        for part, total in other._sums.items():
            self._merge(part._replace(place=place), total, other._lengths[part.episode])
        for phase, histogram in other._histograms.items():
            self._histograms[phase].counts += histogram.counts
        if other.scorer.reference is None:
            self.scorer = other.scorer
        self._began_full |= other._began_full
        self._unproved += other._unproved
        self._gap += other._gap
        self._played += other._played
        self.slots += other.slots

    def _regrets(self, slots: Slots) -> Regrets:
        try:
            regrets = self.scorer.regrets(slots.states, slots.gains, slots.levels)
        except SlowMixingError as error:
            self.scorer = Scorer.without_optimum(str(error))
            return Regrets(np.zeros(len(slots.ages)))
        self._unproved += regrets.unproved
        self._gap += regrets.gap
        return regrets

    def _phases_of(self, ages: Ints) -> Ints:
        """Without a warm-up there are two: an episode's opening slots, and the rest."""
        if self.horizon.warm_up:
            return settling.phases_of(ages, self.horizon.warm_up)
        return (ages >= self._opening_slots).astype(np.int64)

    def _merge(self, part: _Part, total: Floats, length: int) -> None:
        self._sums[part] = self._sums.get(part, 0) + total
        self._lengths[part.episode] = max(self._lengths.get(part.episode, 0), length)

    def _warm_up(self) -> _WarmUp:
        """The shortest that is enough. If none is, the longest within half an episode."""
        horizon = self.horizon
        longest = max(self._lengths.values())
        if longest < horizon.shortest:
            raise ValueError(
                f"No episode reached the {horizon.shortest} steps that this task's metrics need: run whole episodes, "
                f"in an env with max_episode_steps={max(horizon.shortest, horizon.steps)} or more."
            )
        if not horizon.warm_up:
            return _WarmUp(phases=0, slots=0, settled=True)
        phases = self._by_phase()
        fallback = _WarmUp(phases=2, slots=horizon.warm_up, settled=False)
        for first_counted in range(2, phases.slots.shape[1]):
            slots = settling.first_age(first_counted, horizon.warm_up)
            if slots >= self._start_memory and settling.has_settled(self.task.scenario, phases, first_counted, slots):
                return _WarmUp(first_counted, slots, settled=True)
            if 2 * slots <= longest:
                fallback = _WarmUp(first_counted, slots, settled=False)
        return fallback

    def _by_phase(self) -> settling.Phases:
        rows = {episode: row for row, episode in enumerate(self._lengths)}
        width = len(next(iter(self._sums.values())))
        array = np.zeros((len(rows), 1 + max(self._histograms), width))
        for part, total in self._sums.items():
            array[rows[part.episode], part.phase] += total
        sums = SlotSums.from_array(array, self.task.scenario)
        return settling.Phases(
            slots=sums.weight,
            objective=sums.metrics.objective,
            queues=sums.metrics.queues,
            squared_queues=sums.squared_queues,
            began_full=np.array([episode in self._began_full for episode in rows]),
        )

    def _counted_sums(self, warm_up: _WarmUp, group_of: Callable[[_Part], Hashable]) -> dict[Any, Floats]:
        """The sums after the warm-up, by group. Episodes that are too short do not count."""
        shortest = self.horizon.shortest
        groups: dict[Hashable, Floats] = {}
        for part, total in self._sums.items():
            if part.phase >= warm_up.phases and self._lengths[part.episode] >= shortest:
                groups[group_of(part)] = groups.get(group_of(part), 0) + total
        return {group: total for group, total in groups.items() if total[0] > 0}  # the first column is the weight

    def _units(self, warm_up: _WarmUp) -> Floats:
        """The sums of each independent unit, as rows."""
        stretches_joined = max(1, math.ceil(_WARM_UPS_PER_STRETCH * warm_up.slots / self.horizon.independent_after))

        def unit_of(part: _Part) -> Hashable:
            return part.place.unit if part.place else (part.episode, part.stretch // stretches_joined)

        return np.array(list(self._counted_sums(warm_up, unit_of).values()))

    @property
    def _has_memory(self) -> bool:
        return next(iter(self._sums)).place is not None

    def _halves_agree(self, warm_up: _WarmUp) -> bool:
        """Whether the stretches of the runs' first halves have the same means as those of their second halves."""
        if not self._has_memory:
            return True
        stretches = self._counted_sums(warm_up, lambda part: part.place)
        rows = np.array(list(stretches.values()))
        means = SlotSums.from_array(rows / rows[:, :1], self.task.scenario)
        rates_less_luck = means.metrics.rates - means.optimum.rates
        compared = np.column_stack([means.regret, means.metrics.to_array(), rates_less_luck])
        is_late = np.array([place.is_late for place in stretches])
        return not settling.differ(compared[is_late], compared[~is_late], _FALSE_ALARMS)

    @property
    def settled(self) -> bool:
        """Whether the episodes are long enough to forget their start, and so are the runs of a policy with a memory."""
        warm_up = self._warm_up()
        return warm_up.settled and self._halves_agree(warm_up)

    def estimate(self) -> PolicyMeans:
        """The means as ratios of sums, with Student's interval on their linearisation."""
        scenario = self.task.scenario
        warm_up = self._warm_up()
        units = self._units(warm_up)
        weights = SlotSums.from_array(units, scenario).weight
        mean_row = units.sum(axis=0) / weights.sum()
        means = SlotSums.from_array(mean_row, scenario)
        histogram = RateHistogram()
        for phase, each in self._histograms.items():
            if phase >= warm_up.phases:
                histogram.counts += each.counts
        gap = self._gap / self.slots
        settled = warm_up.settled and self._halves_agree(warm_up)
        played = self._all_played() if self.horizon.discount == 1 else None  # otherwise slots have unequal weights
        estimate = PolicyMeans(
            means, self.slots, histogram.fifth_percentile, self._unproved, gap, settled=settled, played=played
        )
        if weights.sum() < settling.fewest_slots(scenario) or not settled:
            return estimate
        return estimate._replace(errors=Errors.of(units, scenario, has_memory=self._has_memory))

    def result(self, reason: str) -> Evaluation:
        """The evaluation. `reason` ends the sentence that says why it was sampled."""
        estimate = self.estimate()
        episodes = len(self._lengths)
        counted = f"{self.slots:,} slots in {episodes:,} distinct episode{'' if episodes == 1 else 's'}"
        if not estimate.settled:
            notes = [f"Sampled from {counted}, {reason}.", self._why_not_settled()]
        elif estimate.errors is None:
            notes = [f"Sampled from {counted}, {reason}.", f"No intervals: {self._why_too_few()}."]
        else:
            notes = [f"Sampled from {counted}, with 95% confidence intervals, {reason}."]
            few = _FEW_RUNS if self._has_memory else _FEW_UNITS
            if len(self._units(self._warm_up())) < few:
                notes.append(f"With fewer than {few} {self._unit_name}, the intervals are rough.")
            notes += self._about_the_opening(float(estimate.means.regret), float(estimate.errors.half_widths.regret))
        return sampled_evaluation(self.task.scenario, self.scorer, estimate, notes)

    @property
    def _unit_name(self) -> str:
        return "runs" if self._has_memory else "episodes"

    def _why_too_few(self) -> str:
        scenario = self.task.scenario
        needed = settling.fewest_slots(scenario)
        if SlotSums.from_array(self._units(self._warm_up()), scenario).weight.sum() < needed:
            return f"too few packets arrived. Pass samples={2 * needed} or more"
        return f"they need more {self._unit_name}, each with its own seed"

    def _why_not_settled(self) -> str:
        if self._warm_up().settled:
            return (
                "No score, intervals or verdict: the policy had not settled, since the two halves of its run still "
                f"differ. So these numbers are not its long-run means. Pass samples={10 * self.slots} for a longer run."
            )
        longest = max(self._lengths.values())
        if 2 * self._start_memory > longest:
            cause = "the links had not forgotten initial_state"
            fix = f"Leave initial_state unset, or pass max_episode_steps={4 * self._start_memory}"
        else:
            cause = "the queues had not settled"
            fix = "Run longer episodes (max_episode_steps, and samples for at least 50 of them)"
        return (
            f"No score, intervals or verdict: {cause} in episodes of {longest:,} slots, so these numbers are not "
            f"the long-run means. {fix}, or reduce buffer_packets."
        )

    def _about_the_opening(self, regret: float, half_width: float) -> list[str]:
        """A delay or a memory starts each episode empty, which can cost more than all its later slots."""
        reference = self.scorer.usable_reference
        if reference is None or self.horizon.discount < 1 or self.horizon.warm_up:
            return []
        later = [total for part, total in self._sums.items() if part.phase]
        if not later:
            return []
        sums = SlotSums.from_array(np.sum(later, axis=0), self.task.scenario)
        if sums.weight < self.slots / 4:
            return []
        later_regret = sums.regret / sums.weight
        if abs(later_regret - regret) <= half_width + 0.005 * reference.span:
            return []
        score = 1 - later_regret / reference.span
        return [f"Without the first {self._opening_slots} slots of each episode, the score would be about {score:.2f}."]
