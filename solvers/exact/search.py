"""Column generation: the best mixture of deterministic policies, and a bound that certifies it.

Actions do not move the channel, so for multipliers ρ >= 0 one sweep gives both the best policy
for EE + ρ·rates and the upper bound  Σ_s d(s)·max_a (EE + ρ·rates) − ρ·min_rate.  The master program
mixes the policies found so far and proposes the next ρ, inside a trust region. The search ends
when a feasible mixture meets the lowest bound.

On a large problem, ρ starts from a sample of the states, and between sweeps the master is fed
from the near ties alone. Bounds come only from sweeps over every state.
"""

from dataclasses import dataclass

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.basics.progress import Bar
from solvers.exact.factored import FactoredModel, States
from solvers.exact.sweep import NEAR_TIES, NearTies, Sweep, sweep
from solvers.programs.master import Master, Mixture

MAX_SWEEPS = 2000
_LARGE_PAIRS = 2**27  # states × actions from which a sweep costs more than many master programs
_SAMPLE_BLOCKS = 1024
_FEWEST_SAMPLE_BLOCKS = 16
_MAX_REPRICINGS = 300
_RATE_TOLERANCE = 1e-10  # relative
_GAPS = {"small": 1e-12, "large": 1e-9, "sample": 1e-5}  # the relative gap at which each kind of search ends
_MAX_RADIUS = 1e11  # a price at which a shortfall within the tolerance outweighs all the EE


@dataclass(frozen=True, eq=False)
class _Recipe:
    """How to find one of the master's policies again: they are too large to keep."""

    prices: Floats
    slack: float
    repriced: Floats | None = None


class Search:
    """Maximise EE subject to `min_rate` or, with `common`, the rate that all users get at once.

    After `run`, `best` is the best feasible mixture (`None` if there is none), `value` its
    objective, and `bound` the upper bound that `multipliers` give. With `exact`, the master is solved
    in exact arithmetic, which is slow.
    """

    def __init__(
        self, model: FactoredModel, common: bool = False, exact: bool = False, sample: States | None = None
    ) -> None:
        self._model, self._common = model, common
        self._states = sample or model.states
        scenario = model.scenario
        large = scenario.state_count * scenario.action_count >= _LARGE_PAIRS
        self._kind = "sample" if sample else "large" if large else "small"
        peaks = np.einsum("us,us->u", model.rates.max(axis=1), model.local_visits)  # each user's best case
        if common:
            self._floors, self._units = np.zeros_like(peaks), np.full_like(peaks, peaks.min())
        else:
            self._floors, self._units = scenario.min_rates, np.maximum(scenario.min_rates, 1e-6 * peaks)
        self._hopeless = bool((self._floors > peaks * (1 + _RATE_TOLERANCE)).any())
        self._priced = np.ones(len(peaks), dtype=bool) if common else self._floors > 0
        self._scale = float(peaks.min() if common else model.constant_figures[:, 0].max())
        self._master = Master(self._floors, self._units, common, exact)
        self._recipes: list[_Recipe] = []
        self._latest: tuple[Floats, Sweep, NearTies | None] | None = None
        self._radius = 0.25  # of the trust region, in objective scales per rate unit
        self.multipliers = np.full(len(peaks), 1 / len(peaks) if common else 0.0)
        self.bound, self.value, self.sweeps = np.inf, -np.inf, 0
        self.best: Mixture | None = None
        self.capped = False

    def run(self, bar: Bar) -> "Search":
        if self._hopeless:
            self.bound = -np.inf
            return self
        if self._kind == "large" and self._priced.any():
            self._start_from_sample(bar)
        point, at_edge, promised = self.multipliers, False, -np.inf
        while self.sweeps < MAX_SWEEPS:
            centre, radius = self.multipliers, self._radius
            bound, new, ties = self._sweep_at(point)
            improved = bound < self.bound
            # The master already knew the best policy at this point: nothing in the region is better.
            settled = not new or bound - promised <= _GAPS[self._kind] * self._scale
            if improved:
                self.bound, self.multipliers = bound, point
            if at_edge and (improved or settled):
                self._radius *= 4 if settled else 2
            elif ties is not None and self.sweeps > 1:
                step = np.abs((point - centre) * self._units).max() / self._scale
                self._radius = max(step / 2, radius / 16, 1e-6)
            if self.bound < 0 or self._radius > _MAX_RADIUS:  # no policy has a negative EE
                return self
            mixture, next_at_edge = self._mix(ties)
            gap = (self.bound - self.value) / self._scale
            bar.update(detail=f"sweep {self.sweeps}" + (f", gap {gap:.1e}" if self.best else ""))
            if gap <= _GAPS[self._kind] or (settled and not at_edge):
                return self
            point, at_edge = mixture.multipliers, next_at_edge
            promised = self._worth(mixture.figures, point)
        self.capped = True
        return self

    def _start_from_sample(self, bar: Bar) -> None:
        count = min(_SAMPLE_BLOCKS, len(self._states.blocks) // 16)
        if count >= _FEWEST_SAMPLE_BLOCKS:
            rough = Search(self._model, self._common, sample=self._states.sample(count)).run(bar)
            if rough.best is not None:
                self.multipliers, self._radius, self._scale = rough.multipliers, 0.02, rough._scale

    def _prices(self, multipliers: Floats) -> Floats:
        return np.append(0.0 if self._common else 1.0, multipliers)

    def _worth(self, figures: Floats, multipliers: Floats) -> float:
        """The Lagrangian of a policy's figures."""
        if self._common:
            return float(multipliers @ figures[1:] / multipliers.sum())
        return float(figures[0] + multipliers @ (figures[1:] - self._floors))

    def _sweep_at(self, multipliers: Floats) -> tuple[float, bool, NearTies | None]:
        """The bound that these multipliers give, whether their best policy is new, and its near ties."""
        # Moving the multipliers across the region shifts neighbouring actions' worth by about this.
        # More slack than fills the list of near ties would only weaken the pruning.
        share = min(self._radius / 4, 0.01, 0.016 * NEAR_TIES / self._states.count)
        slack = share * self._scale if self._kind == "large" and self._priced.any() else 0.0
        recipe = _Recipe(self._prices(multipliers), slack)
        swept, ties = self._swept(recipe)
        if self.sweeps == 0 and not self._common:
            self._scale = swept.figures[0]
        self.sweeps += 1
        new = not self._master.knows(swept.figures)
        self._add(recipe, swept.figures)
        return self._worth(swept.figures, multipliers), new, ties

    def _swept(self, recipe: _Recipe) -> tuple[Sweep, NearTies | None]:
        if self._latest is None or self._latest[0] is not recipe.prices:
            self._latest = None  # free it before its successor is allocated
            swept = sweep(self._model, self._states, recipe.prices, recipe.slack)
            self._latest = (
                recipe.prices,
                swept,
                NearTies(self._model, self._states, swept) if recipe.slack else None,
            )
        return self._latest[1:]

    def _add(self, recipe: _Recipe, figures: Floats) -> None:
        self._recipes.append(recipe)
        self._master.add(figures)

    def _mix(self, ties: NearTies | None) -> tuple[Mixture, bool]:
        """Solve the master, feeding it from the near ties. Also says if the trust region held it back."""
        reach = self._radius * self._scale / self._units * self._priced
        low, high = np.maximum(self.multipliers - reach, 0), self.multipliers + reach
        swept = self._recipes[-1]
        for _ in range(_MAX_REPRICINGS):
            mixture = self._master.solve(low, high, self._scale)
            self._keep_if_best(mixture)
            if ties is None:
                break
            point = mixture.multipliers
            figures = ties.figures(self._prices(point))
            gain = self._worth(figures, point) - self._worth(mixture.figures, point)
            if gain <= _GAPS[self._kind] * self._scale / 4 or self._master.knows(figures):
                break
            self._add(_Recipe(swept.prices, swept.slack, self._prices(point)), figures)
        if not self._common:
            self._scale = mixture.figures[0]
        margin = np.minimum(high - mixture.multipliers, np.where(low > 0, mixture.multipliers - low, np.inf))
        return mixture, bool((margin < 1e-6 * reach).any())

    def _keep_if_best(self, mixture: Mixture) -> None:
        rates = mixture.figures[1:]
        value = rates.min() if self._common else mixture.figures[0]
        if value > self.value and (rates >= self._floors * (1 - _RATE_TOLERANCE)).all():
            self.best, self.value = mixture, float(value)

    def actions(self, index: int) -> Ints:
        """The action in each state of the master's policy number `index`."""
        recipe = self._recipes[index]
        swept, ties = self._swept(recipe)
        return swept.actions if ties is None or recipe.repriced is None else ties.actions(recipe.repriced)
