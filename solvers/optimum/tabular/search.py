"""Column generation: the best mixture of deterministic policies, and a bound that certifies it.

Actions do not move the channel, so for multipliers ρ >= 0 one sweep gives both the best policy
for objective + ρ·rates and the upper bound  Σ_s d(s)·max_a (objective + ρ·rates) − ρ·min_rate.  The master program
mixes the policies found so far and proposes the next ρ, inside a trust region. The search ends
when a feasible mixture meets the lowest bound.

On a large problem, ρ starts from a sample of the states, and between sweeps the master is fed
from the near ties alone. Bounds come only from sweeps over every state.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.master import Master, Mixture, on_edge
from solvers.optimum.tabular.factored import FactoredModel, States
from solvers.optimum.tabular.sweep import NEAR_TIES, NearTies, Prices, Sweep, sweep
from solvers.progress import Bar

MAX_SWEEPS = 2000
_LARGE_PAIRS = 2**27  # states × actions from which a sweep costs more than many master programs
_SAMPLE_BLOCKS = 1024
_FEWEST_SAMPLE_BLOCKS = 16
_MAX_REPRICINGS = 300
_RATE_TOLERANCE = 1e-10  # relative
_GAPS = {"small": 1e-12, "large": 1e-9, "sample": 1e-5}  # the relative gap at which each kind of search ends
_MAX_RADIUS = 1e11  # a price at which a shortfall within the tolerance outweighs the whole objective


@dataclass(frozen=True, eq=False)
class _SweepSettings:
    """How to find one of the master's policies again: they are too large to keep."""

    prices: Prices
    slack: float
    repriced: Prices | None = None
    """The prices at which the sweep's near ties were then decided, if they were."""


class _Swept(NamedTuple):
    prices: Prices
    sweep: Sweep
    ties: NearTies | None


class TabularSearch:
    """Maximises the objective subject to `min_rate`.

    Args:
        model: What to solve.
        common: Maximise instead the rate that all users get at once.
        exact: Solve the master in exact arithmetic, which is slow.
        sample: Use these states alone, for a rough answer.

    Attributes:
        best: After `run`, the best feasible mixture, or `None` if there is none.
        value: The objective of that mixture.
        bound: The lowest upper bound found.
        multipliers: The multipliers that give `bound`.
        sweeps: How many sweeps were made.
        capped: Whether the search ended at `MAX_SWEEPS`.
    """

    def __init__(
        self, model: FactoredModel, common: bool = False, exact: bool = False, sample: States | None = None
    ) -> None:
        self._model = model
        self._common = common
        self.best: Mixture | None = None
        self._states = sample or model.states
        scenario = model.scenario
        large = scenario.state_count * scenario.action_count >= _LARGE_PAIRS
        self._kind = "large" if large else "small"
        if sample:
            self._kind = "sample"
        peaks = np.einsum("us,us->u", model.rates.max(axis=1), model.local_visits)  # each user's best case
        if common:
            self._floors = np.zeros_like(peaks)
            self._units = np.full_like(peaks, peaks.min())
        else:
            self._floors = scenario.min_rates
            self._units = np.maximum(scenario.min_rates, 1e-6 * peaks)
        self._hopeless = bool((self._floors > peaks * (1 + _RATE_TOLERANCE)).any())
        self._priced = np.ones(len(peaks), dtype=bool) if common else self._floors > 0
        self._scale = float(peaks.min()) if common else self._size_of(model.constant_metrics.objective.max())
        self._lowest = 0.0 if common else model.links.lowest_objective
        self._master = Master(self._floors, self._units, common, exact)
        self._policies: list[_SweepSettings] = []
        self._latest: _Swept | None = None
        self._radius = 0.25  # of the trust region, in objective scales per rate unit
        self.multipliers = np.full(len(peaks), 1 / len(peaks) if common else 0.0)
        self.bound = np.inf
        self.value = -np.inf
        self.sweeps = 0
        self.capped = False

    def _size_of(self, objective: float | Floats) -> float:
        """Where power has a price, a policy that misses the limits says nothing of the optimum's size."""
        links = self._model.links
        return max(links.objective_size(float(objective)), 0.0 if self.best else links.usual_power_cost)

    @property
    def proves_infeasible(self) -> bool:
        """Whether the bound lies below the objective of every policy."""
        return self.bound < self._lowest

    def run(self, bar: Bar) -> "TabularSearch":
        """Search until the bound is met, and report to `bar`. Returns itself."""
        if self._hopeless:
            self.bound = -np.inf
            return self
        if self._kind == "large" and self._priced.any():
            self._start_from_sample(bar)
        point = self.multipliers
        at_edge = False
        promised = -np.inf
        while self.sweeps < MAX_SWEEPS:
            centre = self.multipliers
            radius = self._radius
            bound, new, ties = self._sweep_at(point)
            improved = bound < self.bound
            # The master already knew the best policy at this point: nothing in the region is better.
            settled = not new or bound - promised <= _GAPS[self._kind] * self._scale
            if improved:
                self.bound = bound
                self.multipliers = point
            if at_edge and (improved or settled):
                self._radius *= 4 if settled else 2
            elif ties is not None and self.sweeps > 1:
                step = np.abs((point - centre) * self._units).max() / self._scale
                self._radius = max(step / 2, radius / 16, 1e-6)
            if self.proves_infeasible or self._radius > _MAX_RADIUS:
                return self
            mixture, next_at_edge = self._mix(ties)
            gap = (self.bound - self.value) / self._scale
            bar.update(detail=f"sweep {self.sweeps}" + (f", gap {gap:.1e}" if self.best else ""))
            if gap <= _GAPS[self._kind] or (settled and not at_edge):
                return self
            point = mixture.multipliers
            at_edge = next_at_edge
            promised = self._promised(mixture)
        self.capped = True
        return self

    def _start_from_sample(self, bar: Bar) -> None:
        count = min(_SAMPLE_BLOCKS, len(self._states.blocks) // 16)
        if count >= _FEWEST_SAMPLE_BLOCKS:
            rough = TabularSearch(self._model, self._common, sample=self._states.sample(count)).run(bar)
            if rough.best is not None:
                self.multipliers = rough.multipliers
                self._radius = 0.02
                self._scale = rough._scale

    def _prices(self, multipliers: Floats) -> Prices:
        return Prices(np.ascontiguousarray(multipliers), objective=0.0 if self._common else 1.0)

    def _lagrangian(self, objective: Floats | float, rates: Floats, multipliers: Floats) -> float:
        if self._common:
            return float(multipliers @ rates / multipliers.sum())
        return float(objective + multipliers @ (rates - self._floors))

    def _promised(self, mixture: Mixture) -> float:
        """The best Lagrangian that the master knows at its own multipliers."""
        return self._lagrangian(mixture.objective, mixture.constraints, mixture.multipliers)

    def _sweep_at(self, multipliers: Floats) -> tuple[float, bool, NearTies | None]:
        """The bound that these multipliers give, whether their best policy is new, and its near ties."""
        # Moving the multipliers across the region shifts neighbouring actions' values by about this.
        # More slack than fills the list of near ties would only weaken the pruning.
        share = min(self._radius / 4, 0.01, 0.016 * NEAR_TIES / self._states.count)
        slack = share * self._scale if self._kind == "large" and self._priced.any() else 0.0
        settings = _SweepSettings(self._prices(multipliers), slack)
        swept, ties = self._swept(settings)
        if self.sweeps == 0 and not self._common:
            self._scale = self._size_of(swept.metrics.objective)
        self.sweeps += 1
        new = not self._knows(swept.metrics)
        self._add(settings, swept.metrics)
        return self._lagrangian(swept.metrics.objective, swept.metrics.rates, multipliers), new, ties

    def _swept(self, settings: _SweepSettings) -> tuple[Sweep, NearTies | None]:
        if self._latest is None or self._latest.prices is not settings.prices:
            self._latest = None  # free it before its successor is allocated
            swept = sweep(self._model, self._states, settings.prices, settings.slack)
            ties = NearTies(self._model, self._states, swept) if settings.slack else None
            self._latest = _Swept(settings.prices, swept, ties)
        return self._latest.sweep, self._latest.ties

    def _knows(self, metrics: Metrics) -> bool:
        return self._master.knows(float(metrics.objective), metrics.rates)

    def _add(self, settings: _SweepSettings, metrics: Metrics) -> None:
        self._policies.append(settings)
        self._master.add(float(metrics.objective), metrics.rates)

    def _mix(self, ties: NearTies | None) -> tuple[Mixture, bool]:
        """Solve the master, feeding it from the near ties. Also says if the trust region held it back."""
        reach = self._radius * self._scale / self._units * self._priced
        low = np.maximum(self.multipliers - reach, 0)
        high = self.multipliers + reach
        swept = self._policies[-1]
        for _ in range(_MAX_REPRICINGS):
            mixture = self._master.solve(low, high, self._scale)
            self._keep_if_best(mixture)
            if ties is None:
                break
            point = mixture.multipliers
            metrics = ties.metrics(self._prices(point))
            gain = self._lagrangian(metrics.objective, metrics.rates, point) - self._promised(mixture)
            if gain <= _GAPS[self._kind] * self._scale / 4 or self._knows(metrics):
                break
            self._add(_SweepSettings(swept.prices, swept.slack, self._prices(point)), metrics)
        if not self._common:
            self._scale = self._size_of(mixture.objective)
        return mixture, on_edge(mixture.multipliers, low, high, reach)

    def _keep_if_best(self, mixture: Mixture) -> None:
        rates = mixture.constraints
        value = rates.min() if self._common else mixture.objective
        if value > self.value and (rates >= self._floors * (1 - _RATE_TOLERANCE)).all():
            self.best = mixture
            self.value = float(value)

    def actions(self, index: int) -> Ints:
        """The action in each state of the master's policy number `index`."""
        settings = self._policies[index]
        swept, ties = self._swept(settings)
        return swept.actions if ties is None or settings.repriced is None else ties.actions(settings.repriced)
