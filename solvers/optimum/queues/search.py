"""Column generation: the best mixture of deterministic policies, and a bound that certifies it.

Each column comes from policy iteration at the master's multipliers, which stay in a box around the
best ones so far. The search ends when a feasible mixture meets the lowest bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.master import Master, Mixture, on_edge, widest_margin
from solvers.optimum.queues.chain import ACCURACY
from solvers.optimum.queues.expectation import agree
from solvers.optimum.queues.model import QueueModel
from solvers.optimum.queues.planning import PolicyIteration, QueuePrices
from solvers.progress import Bar

MAX_COLUMNS = 600
_ROUGH_GAP = 0.02
_THOROUGH_EVERY = 8
_GAP = 5e-8  # relative; far inside the certificate, so that the multipliers are good too
_TOLERANCE = 1e-10  # of a constraint, in its units
_PATIENCE = 40  # policies in a row that move neither the bound nor the best mixture
SAME_METRICS = 5 * ACCURACY
"""The relative distance within which two computations of a policy's metrics agree."""
_SUSPICIOUS_RADIUS = 100.0
_MAX_RADIUS = 1e8


class Margin(NamedTuple):
    """By how much the limits can be met."""

    spare: float
    """The largest t at which a mixture meets every constraint with t times its weight to spare."""
    metrics: Metrics
    """The metrics of that mixture."""


@dataclass
class _TrustRegion:
    """Where the search for the multipliers stands. The master may move them only near the `centre`."""

    centre: Floats
    point: Floats
    """Where the next policy is found."""
    centre_value: float = np.inf
    """The Lagrangian of the best policy that is known at the centre."""
    promised: float = -np.inf
    """The Lagrangian of the master's mixture at `point`."""
    radius: float = 0.25
    gap: float = 0.1
    """The share of the objective by which the centre may still be off."""
    at_edge: bool = False
    """Whether the region held the master's last answer back."""
    closing: bool = False
    """Whether the next policy should prove the bound at the centre."""

    def learn_from(self, lagrangian: float, scale: float) -> None:
        """Move to `point` if its policy has a lower Lagrangian, and grow where the edge is in the way."""
        improved = lagrangian < self.centre_value
        settled = lagrangian - self.promised <= scale * max(self.gap / 2, _GAP)
        if improved or self.closing:
            self.centre = self.point
            self.centre_value = lagrangian
        if self.at_edge and (improved or settled):
            self.radius *= 2


class QueueSearch:
    """Maximises the objective subject to the limits on rates and delays.

    Args:
        model: What to solve.
        bar: Where to report progress.
        careful: Bound the errors of all policies' metrics. They only steer the search, so by default nothing does.

    Attributes:
        policies: The action in each state of every policy found.
        metrics: The metrics of each policy found.
        best: After `run`, the best feasible mixture of them, or `None`.
        bound: The lowest upper bound found.
        multipliers: The multipliers that give `bound`.
    """

    def __init__(self, model: QueueModel, bar: Bar, careful: bool = False) -> None:
        self.careful = careful
        self.model = model
        self._bar = bar
        self._iteration = PolicyIteration(model)
        self.policies: list[Ints] = []
        self.metrics: list[Metrics] = []
        self.multipliers = np.zeros(len(model.scenario.cost_offsets))
        self.bound = np.inf
        self.best: Mixture | None = None

    def _add(
        self,
        multipliers: Floats,
        floors: Floats,
        limits: Floats,
        objective: float,
        tolerance: float,
        thorough: bool = True,
    ) -> float:
        """Add the best policy at these multipliers, and return their bound on the Lagrangian."""
        bound = self._iteration.plan(QueuePrices.of(self.model, multipliers, limits, objective), tolerance, thorough)
        self.policies.append(self._iteration.column())
        self.metrics.append(self._bounded_metrics(-1) if self.careful else self._iteration.rough_metrics())
        return bound - float(multipliers[: len(floors)] @ floors)

    def _bounded_metrics(self, index: int) -> Metrics:
        return self.model.metrics(self.model.chain_of_actions(self.policies[index]), eliminate=self.careful)

    def _confirm(self, shares: Floats) -> bool:
        """Whether the metrics of the policies in a mixture are right. Wrong ones are corrected."""
        confirmed = True
        for index in np.flatnonzero(shares).tolist():
            metrics = self._bounded_metrics(index)
            if not agree(metrics, self.metrics[index], SAME_METRICS):
                self.metrics[index] = metrics
                self.careful = True
                confirmed = False
        return confirmed

    def units(self, limits: Floats) -> Floats:
        """The typical size of each cost."""
        scenario = self.model.scenario
        rates = np.minimum(scenario.loads, scenario.packet_sizes * self.model.tables.capacities.max(axis=(1, 2)))
        return np.append(rates, limits * (rates / scenario.packet_sizes)[: len(limits)])

    def run(self) -> "QueueSearch":
        """Search until the bound is met, or the limits are shown to be out of reach. Returns itself."""
        scenario = self.model.scenario
        floors = scenario.min_rates
        limits = scenario.max_delays
        units = self.units(limits)
        priced = np.append(floors > 0, limits > 0)
        master = Master(np.zeros_like(units), units)
        scale = float(self.model.tables.packet_values.max(axis=1) / scenario.packet_sizes @ units[: len(floors)])
        network = self.model.network
        scale += network.usual_power_cost

        region = _TrustRegion(centre=self.multipliers, point=self.multipliers)
        feasibility_checked = False
        narrowest = np.inf
        narrowed_at = 0
        while len(self.policies) < MAX_COLUMNS and region.radius < _MAX_RADIUS:
            # Most policies come from a short list of actions. They steer the search, but prove nothing.
            thorough = region.closing or region.gap > _ROUGH_GAP or len(self.policies) % _THOROUGH_EVERY == 0
            lagrangian = self._add(region.point, floors, limits, 1.0, scale * max(region.gap / 2, _GAP / 4), thorough)
            if thorough and lagrangian < self.bound:
                self.bound = lagrangian
                self.multipliers = region.point
            region.learn_from(lagrangian, scale)
            hopeless = self.bound < network.lowest_objective
            if self.best is None and not feasibility_checked and (hopeless or region.radius > _SUSPICIOUS_RADIUS):
                feasibility_checked = True
                if hopeless or self.margin(floors, limits, units, enough=0.0).spare < -_TOLERANCE:
                    return self

            for metrics in self.metrics[len(master.objectives) :]:
                master.add(float(metrics.objective), -metrics.costs(scenario))
            # Where power has a price, a policy that misses the limits says nothing of the optimum's size.
            least_scale = network.usual_power_cost if self.best is None else abs(min(self.best.objective, 0.0))
            scale = max(network.objective_size(master.objectives[-1]), least_scale)
            region.centre_value = max(
                region.centre_value, (master.objectives + master.constraints @ region.centre).max()
            )
            reach = region.radius * scale / units * priced
            low = np.maximum(region.centre - reach, 0)
            high = region.centre + reach
            mixture = master.solve(low, high, scale)
            if (mixture.constraints >= -_TOLERANCE * units).all():
                self.best = mixture

            value = -np.inf if self.best is None else self.best.objective
            size = 0.0 if self.best is None else network.objective_size(value)
            if self.bound - value <= _GAP * size:
                break
            if self.best is None or self.bound - value < narrowest:
                narrowest = self.bound - value
                narrowed_at = len(self.policies)
            elif len(self.policies) - narrowed_at > _PATIENCE and self.bound - value < _ROUGH_GAP * size:
                break  # what is left of the gap is rounding

            region.promised = float(mixture.objective + mixture.constraints @ mixture.multipliers)
            region.at_edge = on_edge(mixture.multipliers, low, high, reach)
            region.gap = min(max(region.centre_value - region.promised, 0) / scale, 0.1)
            region.closing = not region.closing and region.centre_value - value <= 0.7 * _GAP * size
            region.point = region.centre if region.closing else mixture.multipliers
            self._bar.update(detail=f"policy {len(master.objectives)}, gap {region.gap:.1e}")
        return self

    def _slacks(self, floors: Floats, limits: Floats) -> Floats:
        changed = self.model.scenario.replace(min_rate=floors, max_delay_slots=limits if len(limits) else None)
        return -Metrics.stack(self.metrics).costs(changed)

    def margin(
        self, floors: Floats, limits: Floats, weights: Floats, enough: float = np.inf, tolerance: float = _TOLERANCE
    ) -> Margin:
        """Find by how much some limits can be met.

        Args:
            floors: Each user's minimum rate.
            limits: Each user's delay limit, or none.
            weights: Of each constraint's margin. Those of weight 0 must be met by a mixture already.
            enough: Stop at this margin, or once it is proved that the margin is below it.
            tolerance: Of the margin.
        """
        units = self.units(limits)
        lowest = np.inf
        if not self.metrics:
            self._add(1 / units, floors, limits, 0.0, 1e-3)
        while True:
            spare, shares, prices = widest_margin(self._slacks(floors, limits) / units, weights / units)
            self._bar.update(detail=f"policy {len(self.policies)}")
            done = spare >= enough or lowest - spare <= tolerance or (lowest < enough - tolerance and enough < np.inf)
            if done or len(self.policies) >= MAX_COLUMNS:
                if self._confirm(shares):
                    return Margin(spare, Metrics.stack(self.metrics).weighted_sum(shares))
                continue
            lowest = min(lowest, self._add(prices / units, floors, limits, 0.0, min(lowest - spare, 0.1) / 10))
