"""From recorded slots to means with intervals.

Slots of one episode depend on each other, so the interval is taken over whole episodes. A very long
one is cut into stretches that are all but independent.
"""

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.columns import Columns
from massive_mimo_env.simulation.recording import Slots
from solvers.basics.sampling import LowRate
from solvers.optima import method_for
from solvers.programs.yardstick import Yardstick
from solvers.scoring.result import Estimate, Evaluation, evaluation, judged, scorer

_FEW_EPISODES = 20


class Tally:
    """Sums what was played on a task, episode by episode."""

    def __init__(self, task: Task, scale: Yardstick | str) -> None:
        self.task, self.scale = task, scale
        self.horizon = method_for(task).horizon(task)
        self._settling = self.horizon.warm_up + self.horizon.steps // 5
        # By (episode, stretch): the weight of its slots, their weighted figures, and their weighted regret.
        self._sums: dict[tuple[int, int], Floats] = {}
        self._lengths: dict[int, int] = {}
        self._settled = np.zeros(2)  # the slots past the start of their episodes, and their regret
        self._low, self._unproved, self.slots = LowRate(), 0, 0

    def add(self, slots: Slots | None) -> None:
        if slots is None:
            return
        horizon, (regret, unproved) = self.horizon, judged(self.scale, slots.states, slots.gains, slots.levels)
        figures = slots.outcomes[:, Columns(self.task.scenario).figures]
        rows = horizon.weights(slots.ages)[:, None] * np.column_stack([np.ones(len(regret)), figures, regret])
        # Discounted stretches of one episode are not alike, so they stay together.
        stretches = slots.ages // horizon.independent_after * (horizon.discount == 1)
        order = np.lexsort((slots.ages, slots.episodes))
        keys, ages = np.column_stack([slots.episodes, stretches])[order], slots.ages[order]
        firsts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(axis=1))
        sums, oldest = np.add.reduceat(rows[order], firsts), np.maximum.reduceat(ages, firsts)
        for (episode, stretch), total, age in zip(keys[firsts].tolist(), sums, oldest.tolist(), strict=True):
            self._merge((episode, stretch), total, age + 1)
        self._settled += rows[slots.ages >= self._settling][:, [0, -1]].sum(axis=0)
        self._low.add(figures[:, 1 : 1 + self.task.scenario.users], rows[:, 0])
        self._unproved += unproved
        self.slots += len(rows)

    def _merge(self, key: tuple[int, int], total: Floats, length: int) -> None:
        self._sums[key] = self._sums.get(key, 0) + total
        self._lengths[key[0]] = max(self._lengths.get(key[0], 0), length)

    def absorb(self, other: "Tally") -> None:
        for key, total in other._sums.items():
            self._merge(key, total, other._lengths[key[0]])
        self._settled += other._settled
        self._low.counts += other._low.counts
        self._unproved += other._unproved
        self.slots += other.slots

    def _units(self) -> Floats:
        shortest = self.horizon.shortest
        units = [total for (episode, _), total in self._sums.items() if self._lengths[episode] >= shortest and total[0]]
        if not units:
            raise ValueError(
                f"No episode reached the {shortest} steps that this task's figures need: play whole episodes, "
                f"in an env with max_episode_steps={max(shortest, self.horizon.steps)} or more."
            )
        return np.array(units)

    def estimate(self) -> Estimate:
        """Ratios of sums, with Student's interval on their linearisation."""
        units = self._units()
        weights, count = units[:, 0], len(units)
        means = units[:, 1:].sum(axis=0) / weights.sum()
        # Units of unequal weight count as fewer, and each one's residual is shrunk by its own share.
        shares = weights / weights.sum()
        effective = 1 / (shares**2).sum()
        if count < 2 or effective < 1.5:
            return Estimate(means, None, self.slots, None, self._low.value, self._unproved)
        residuals = (units[:, 1:] - weights[:, None] * means) / weights.sum()
        errors = stdtrit(effective - 1, 0.975) * residuals / np.sqrt(1 - shares)[:, None]
        return Estimate(means, np.linalg.norm(errors, axis=0), self.slots, errors, self._low.value, self._unproved)

    def result(self, reason: str) -> Evaluation:
        """`reason` ends the sentence that says how the figures were found."""
        found, episodes = self.estimate(), len(self._lengths)
        counted = f"{self.slots:,} slots in {episodes:,} distinct episode{'s' * (episodes > 1)}"
        if found.half_widths is None:
            notes = [
                f"Sampled from {counted}, {reason}.",
                "No intervals: they need more episodes, each with its own seed.",
            ]
        else:
            notes = [f"Sampled from {counted}, with 95% confidence intervals, {reason}."]
            if len(self._units()) < _FEW_EPISODES:
                notes.append(f"With fewer than {_FEW_EPISODES} episodes, the intervals are rough.")
            notes += self._about_the_start(found.means[-1], found.half_widths[-1])
        return evaluation(self.task.scenario, self.scale, found, notes)

    def _about_the_start(self, regret: float, half_width: float) -> list[str]:
        """A delay or a memory starts each episode empty, which can cost more than all its later slots."""
        scoring, (count, total) = scorer(self.scale), self._settled
        if scoring is None or self.horizon.discount < 1 or count < self.slots / 4:
            return []
        if abs(total / count - regret) <= half_width + 0.005 * scoring.span:
            return []
        later = 1 - total / count / scoring.span
        return [f"Without the first {self._settling} slots of each episode, the score would be about {later:.2f}."]
