"""Column generation: the best mixture of deterministic policies' stationary laws, and a bound that certifies it.

Each column comes from policy iteration at the master's multipliers, which stay in a box around the
best ones so far. The search ends when a feasible mixture meets the lowest bound.
"""

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.columns import mean_costs
from solvers.basics.progress import Bar
from solvers.programs.master import Master, Mixture, widest_margin
from solvers.queues.chain import ACCURACY
from solvers.queues.model import QueueModel
from solvers.queues.planning import Planner, Prices

MAX_COLUMNS = 600
_ROUGH_GAP, _THOROUGH_EVERY = 0.02, 8
_GAP = 5e-8  # relative; far inside the certificate, so that the multipliers are good too
_TOLERANCE = 1e-10  # of a constraint, in its units
_PATIENCE = 40  # policies in a row that move neither the bound nor the best mixture
_SUSPICIOUS_RADIUS, _MAX_RADIUS = 100.0, 1e8


def agree(model: QueueModel, figures: Floats, others: Floats) -> bool:
    """Whether two computations give the same EE, rates and queue lengths, within the errors of both."""
    compared = slice(0, 1 + 2 * model.scenario.users)
    return np.allclose(figures[compared], others[compared], rtol=5 * ACCURACY, atol=0)


class Search:
    """After `run`, `best` is the best feasible mixture of `policies`, or `None`; `multipliers` give `bound`.

    The policies' figures only steer the search, so nothing bounds their errors unless it is `careful`.
    """

    def __init__(self, model: QueueModel, bar: Bar, careful: bool = False) -> None:
        self.careful = careful
        self.model, self._bar, self._planner = model, bar, Planner(model)
        self.policies: list[Ints] = []
        self.figures: list[Floats] = []
        self.multipliers = np.zeros(len(model.scenario.cost_offsets))
        self.bound = np.inf
        self.best: Mixture | None = None

    def _add(
        self,
        multipliers: Floats,
        floors: Floats,
        limits: Floats,
        efficiency: float,
        tolerance: float,
        thorough: bool = True,
    ) -> float:
        """Add the best policy at these multipliers, and return their bound on the Lagrangian."""
        bound = self._planner.plan(Prices.of(self.model, multipliers, limits, efficiency), tolerance, thorough)
        self.policies.append(self._planner.column())
        self.figures.append(self._bounded_figures(-1) if self.careful else self._planner.rough_figures())
        return bound - float(multipliers[: len(floors)] @ floors)

    def _bounded_figures(self, index: int) -> Floats:
        return self.model.figures(self.model.plan_of(self.policies[index]), eliminate=self.careful)

    def _confirm(self, shares: Floats) -> bool:
        """Whether the figures of the policies in a mixture are right. Wrong ones are corrected."""
        confirmed = True
        for index in np.flatnonzero(shares).tolist():
            figures = self._bounded_figures(index)
            if not agree(self.model, figures, self.figures[index]):
                self.figures[index] = figures
                self.careful = True
                confirmed = False
        return confirmed

    def units(self, limits: Floats) -> Floats:
        """The typical size of each cost."""
        scenario = self.model.scenario
        rates = np.minimum(scenario.loads, scenario.packet_size * self.model.packets.max(axis=(1, 2)))
        return np.append(rates, limits * rates[: len(limits)] / scenario.packet_size)

    def run(self) -> "Search":
        scenario = self.model.scenario
        floors, limits = scenario.min_rates, scenario.max_delays
        units, priced = self.units(limits), np.append(floors > 0, limits > 0)
        master, columns = Master(0 * units, units, common=False, exact=False), np.empty((0, 1 + len(units)))
        scale = float(self.model.gains.max(axis=1) @ units[: len(floors)]) / scenario.packet_size
        point, radius, gap, promised = self.multipliers, 0.25, 0.1, -np.inf
        centre, lowest, at_edge, checked, closing = point, np.inf, False, False, False
        narrowest, narrowed_at = np.inf, 0
        while len(self.policies) < MAX_COLUMNS and radius < _MAX_RADIUS:
            # Most policies come from a short list of actions. They steer the search, but prove nothing.
            thorough = closing or gap > _ROUGH_GAP or len(self.policies) % _THOROUGH_EVERY == 0
            most = self._add(point, floors, limits, 1.0, scale * max(gap / 2, _GAP / 4), thorough)
            if thorough and most < self.bound:
                self.bound, self.multipliers = most, point
            improved, settled = most < lowest, most - promised <= scale * max(gap / 2, _GAP)
            if improved or closing:
                centre, lowest = point, most
            radius *= 2 if at_edge and (improved or settled) else 1
            if self.best is None and not checked and (self.bound < 0 or radius > _SUSPICIOUS_RADIUS):
                checked = True
                if self.bound < 0 or self.margin(floors, limits, units, enough=0.0)[0] < -_TOLERANCE:
                    return self
            for figures in self.figures[len(columns) :]:
                columns = np.vstack([columns, np.append(figures[0], -mean_costs(scenario, figures))])
                master.add(columns[-1])
            scale, lowest = columns[-1, 0], max(lowest, (columns @ np.append(1.0, centre)).max())
            reach = radius * scale / units * priced
            low, high = np.maximum(centre - reach, 0), centre + reach
            mixture = master.solve(low, high, scale)
            if (mixture.figures[1:] >= -_TOLERANCE * units).all():
                self.best = mixture
            value = -np.inf if self.best is None else self.best.figures[0]
            if self.bound - value <= _GAP * value:
                break
            if self.best is None or self.bound - value < narrowest:
                narrowest, narrowed_at = self.bound - value, len(self.policies)
            elif len(self.policies) - narrowed_at > _PATIENCE and self.bound - value < _ROUGH_GAP * value:
                break  # what is left of the gap is rounding
            point, promised = mixture.multipliers, float(mixture.figures @ np.append(1.0, mixture.multipliers))
            at_edge = bool((np.minimum(high - point, np.where(low > 0, point - low, np.inf)) < 1e-6 * reach).any())
            gap = min(max(lowest - promised, 0) / scale, 0.1)
            closing = not closing and lowest - value <= 0.7 * _GAP * value
            point = centre if closing else point
            self._bar.update(detail=f"policy {len(columns)}, gap {gap:.1e}")
        return self

    def _slacks(self, floors: Floats, limits: Floats) -> Floats:
        changed = self.model.scenario.replace(min_rate=floors, max_delay_slots=limits if len(limits) else None)
        return -mean_costs(changed, np.array(self.figures))

    def margin(
        self, floors: Floats, limits: Floats, weights: Floats, enough: float = np.inf, tolerance: float = _TOLERANCE
    ) -> tuple[float, Floats]:
        """The largest t at which a mixture meets every constraint with t·`weights` to spare, and its figures.

        Constraints of weight 0 must be met by a mixture already. It stops early at a t of `enough`, and
        once it has proved that t is below that.
        """
        units, lowest = self.units(limits), np.inf
        if not self.figures:
            self._add(1 / units, floors, limits, 0.0, 1e-3)
        while True:
            t, shares, prices = widest_margin(self._slacks(floors, limits) / units, weights / units)
            self._bar.update(detail=f"policy {len(self.policies)}")
            done = t >= enough or lowest - t <= tolerance or (lowest < enough - tolerance and enough < np.inf)
            if done or len(self.policies) >= MAX_COLUMNS:
                if self._confirm(shares):
                    return t, shares @ self.figures
                continue
            lowest = min(lowest, self._add(prices / units, floors, limits, 0.0, min(lowest - t, 0.1) / 10))
