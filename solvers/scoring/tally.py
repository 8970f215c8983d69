"""From recorded slots to means with intervals.

An interval is taken over independent units. A unit is an episode, or a stretch of a very long one that is all but
independent of the next. If a policy's state outlasts episodes, a unit is all that one copy of the policy played.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.columns import Columns
from massive_mimo_env.simulation.recording import Slots
from solvers.basics.errors import SlowMixingError
from solvers.basics.sampling import LowRate
from solvers.optima import method_for
from solvers.programs.yardstick import Yardstick
from solvers.scoring import settling
from solvers.scoring.result import Estimate, Evaluation, evaluation, judged, scorer

_FEW_UNITS = 20
_WARM_UPS_PER_STRETCH = 10


class _Part(NamedTuple):
    """Some consecutive slots of one episode."""

    episode: int
    stretch: int
    phase: int


class _WarmUp(NamedTuple):
    """The first slots of each episode, which do not count."""

    phases: int
    slots: int
    settled: bool
    """Whether the episodes have forgotten their start by then."""


class Tally:
    """Sums what was played on a task.

    Args:
        task: What is played.
        scale: The scale of its scores, or the reason why there is none.
        mixed_starts: Whether the episodes start as `Simulator` starts them under that name, and not as the env does.
    """

    def __init__(self, task: Task, scale: Yardstick | str, mixed_starts: bool = True) -> None:
        self.task = task
        self.scale = scale
        self.horizon = method_for(task).horizon(task)
        self.slots = 0
        self.why_no_interval: str | None = None
        self._start_memory = 0 if mixed_starts else self.horizon.start_memory
        self._opening_slots = self.horizon.steps // 5
        # A row holds the weight of its slots, then their weighted figures, regret and squared queue lengths.
        self._sums: dict[_Part, Floats] = {}
        self._figures = Columns(task.scenario).figures
        self._lengths: dict[int, int] = {}
        self._began_full: set[int] = set()
        self._copy_of_episode: dict[int, int] = {}
        self._low_rates: dict[int, LowRate] = defaultdict(LowRate)  # by phase
        self._unproved = 0

    def add(self, slots: Slots | None, copy: int | None = None) -> None:
        """Add slots. `copy` numbers the copy of the policy that played them, if its state outlasts episodes."""
        if slots is None:
            return
        scenario = self.task.scenario
        figures = slots.outcomes[:, self._figures]
        queues = slots.states[:, scenario.links :].astype(float)
        weights = self.horizon.discount ** slots.ages.astype(float)
        rows = weights[:, None] * np.column_stack([np.ones(len(weights)), figures, self._regret(slots), queues**2])
        phases = self._phases_of(slots.ages)
        # Discounted stretches of one episode are not alike, so they stay together.
        stretches = slots.ages // self.horizon.independent_after * (self.horizon.discount == 1)

        order = np.lexsort((slots.ages, slots.episodes))
        parts = np.column_stack([slots.episodes, stretches, phases])[order]
        firsts = np.flatnonzero(np.diff(parts, axis=0, prepend=-1).any(axis=1))
        sums = np.add.reduceat(rows[order], firsts)
        oldest = np.maximum.reduceat(slots.ages[order], firsts)
        for part, total, age in zip(parts[firsts].tolist(), sums, oldest.tolist(), strict=True):
            self._merge(_Part(*part), total, age + 1, copy)

        self._began_full.update(slots.episodes[(slots.ages == 0) & queues.any(axis=1)].tolist())
        for phase in np.unique(parts[firsts, 2]).tolist():
            self._low_rates[phase].add(figures[phases == phase, 1 : 1 + scenario.users], weights[phases == phase])
        self.slots += len(rows)

    def absorb(self, other: "Tally", copy: int | None = None) -> None:
        """Add all that another tally holds. `copy` is as in `add`."""
        for part, total in other._sums.items():
            self._merge(part, total, other._lengths[part.episode], copy)
        for phase, low_rate in other._low_rates.items():
            self._low_rates[phase].counts += low_rate.counts
        if isinstance(other.scale, str):
            self.scale = other.scale
        self._began_full |= other._began_full
        self._unproved += other._unproved
        self.slots += other.slots

    def _regret(self, slots: Slots) -> Floats:
        try:
            regret, unproved = judged(self.scale, slots.states, slots.gains, slots.levels)
        except SlowMixingError as error:
            self.scale = str(error).rstrip(".")
            return np.zeros(len(slots.ages))
        self._unproved += unproved
        return regret

    def _phases_of(self, ages: Ints) -> Ints:
        """Without a warm-up there are two: an episode's opening slots, and the rest."""
        if self.horizon.warm_up:
            return settling.phases_of(ages, self.horizon.warm_up)
        return (ages >= self._opening_slots).astype(np.int64)

    def _merge(self, part: _Part, total: Floats, length: int, copy: int | None) -> None:
        self._sums[part] = self._sums.get(part, 0) + total
        self._lengths[part.episode] = max(self._lengths.get(part.episode, 0), length)
        if copy is not None:
            self._copy_of_episode[part.episode] = copy

    def _warm_up(self) -> _WarmUp:
        """The shortest that is enough. If none is, the longest within half an episode."""
        horizon = self.horizon
        longest = max(self._lengths.values())
        if longest < horizon.shortest:
            raise ValueError(
                f"No episode reached the {horizon.shortest} steps that this task's figures need: play whole episodes, "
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
        users = self.task.scenario.users
        rows = {episode: row for row, episode in enumerate(self._lengths)}
        sums = np.zeros((len(rows), 1 + max(self._low_rates), len(next(iter(self._sums.values())))))
        for part, total in self._sums.items():
            sums[rows[part.episode], part.phase] += total
        return settling.Phases(
            slots=sums[..., 0],
            efficiency=sums[..., 1],
            queues=sums[..., 2 + users : 2 + 2 * users],
            squared_queues=sums[..., -users:],
            began_full=np.array([episode in self._began_full for episode in rows]),
        )

    def _units(self, warm_up: _WarmUp) -> Floats:
        """A row for each independent unit: its weight, then its weighted figures and regret."""
        stretches_joined = max(1, -(-_WARM_UPS_PER_STRETCH * warm_up.slots // self.horizon.independent_after))
        units: dict[int | tuple[int, int], Floats] = {}
        for part, total in self._sums.items():
            if part.phase >= warm_up.phases and self._lengths[part.episode] >= self.horizon.shortest:
                unit = self._copy_of_episode.get(part.episode, (part.episode, part.stretch // stretches_joined))
                units[unit] = units.get(unit, 0) + total
        rows = np.array([total for total in units.values() if total[0]])
        return rows[:, : rows.shape[1] - self.task.scenario.queues]

    @property
    def settled(self) -> bool:
        """Whether the episodes are long enough to forget their start."""
        return self._warm_up().settled

    def estimate(self) -> Estimate:
        """Ratios of sums, with Student's interval on their linearisation."""
        warm_up = self._warm_up()
        units = self._units(warm_up)
        weights = units[:, 0]
        means = units[:, 1:].sum(axis=0) / weights.sum()
        low_rate = LowRate()
        for phase, each in self._low_rates.items():
            low_rate.counts += each.counts * (phase >= warm_up.phases)
        found = Estimate(means, None, self.slots, low_rate=low_rate.value, unproved=self._unproved)
        # Units of unequal weight count as fewer, and each one's residual is shrunk by its own share.
        shares = weights / weights.sum()
        effective_units = 1 / (shares**2).sum()
        if effective_units < 1.5 or self.why_no_interval or not warm_up.settled:
            return found._replace(settled=warm_up.settled)
        residuals = (units[:, 1:] - weights[:, None] * means) / weights.sum()
        errors = stdtrit(effective_units - 1, 0.975) * residuals / np.sqrt(1 - shares)[:, None]
        half_widths = np.linalg.norm(errors, axis=0)
        return found._replace(half_widths=half_widths, errors=errors, degrees_of_freedom=float(effective_units - 1))

    def result(self, reason: str) -> Evaluation:
        """`reason` ends the sentence that says how the figures were found."""
        found = self.estimate()
        episodes = len(self._lengths)
        counted = f"{self.slots:,} slots in {episodes:,} distinct episode{'' if episodes == 1 else 's'}"
        if not found.settled:
            notes = [f"Sampled from {counted}, {reason}.", self._why_not_settled()]
        elif found.half_widths is None:
            cause = self.why_no_interval or f"they need more {self._unit_name}, each with its own seed"
            notes = [f"Sampled from {counted}, {reason}.", f"No intervals: {cause}."]
        else:
            notes = [f"Sampled from {counted}, with 95% confidence intervals, {reason}."]
            if copies := len(set(self._copy_of_episode.values())):
                notes.append(f"The intervals are over {copies} independent copies, since its state outlasts episodes.")
            if len(self._units(self._warm_up())) < _FEW_UNITS:
                notes.append(f"With fewer than {_FEW_UNITS} {self._unit_name}, the intervals are rough.")
            notes += self._about_the_opening(found.means[-1], found.half_widths[-1])
        return evaluation(self.task.scenario, self.scale, found, notes)

    @property
    def _unit_name(self) -> str:
        return "copies of the policy" if self._copy_of_episode else "episodes"

    def _why_not_settled(self) -> str:
        longest = max(self._lengths.values())
        if 2 * self._start_memory > longest:
            cause = "the links had not forgotten initial_state"
            fix = f"Leave initial_state unset, or pass max_episode_steps={4 * self._start_memory}"
        else:
            cause = "the queues had not settled"
            fix = "Play longer episodes (max_episode_steps, and samples for at least 50 of them)"
        return (
            f"No score, intervals or verdict: {cause} in episodes of {longest:,} slots, so these figures are not "
            f"the long-run means. {fix}, or reduce buffer_packets."
        )

    def _about_the_opening(self, regret: float, half_width: float) -> list[str]:
        """A delay or a memory starts each episode empty, which can cost more than all its later slots."""
        scoring = scorer(self.scale)
        if scoring is None or self.horizon.discount < 1 or self.horizon.warm_up:
            return []
        later = [total for part, total in self._sums.items() if part.phase]
        slots = sum(total[0] for total in later)
        if slots < self.slots / 4:
            return []
        later_regret = sum(total[-1] for total in later) / slots
        if abs(later_regret - regret) <= half_width + 0.005 * scoring.span:
            return []
        score = 1 - later_regret / scoring.span
        return [f"Without the first {self._opening_slots} slots of each episode, the score would be about {score:.2f}."]
