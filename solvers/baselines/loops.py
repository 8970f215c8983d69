"""The power control that networks use: open loop (3GPP TS 38.213, section 7.1.1), and closed loop.

    p_u in dBm = min(maximum, P0 + α·path loss of u + offset of u)

Neither follows the fading of a fixed drop. The open loop has no offsets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.state import links_of, queues_of
from massive_mimo_env.targets import Target, as_task
from solvers.baselines.trials import Trials, user_misses
from solvers.optimum.per_slot.symmetry import classes_of
from solvers.policies.base import ConstantPolicy, Policy
from solvers.utils.progress import track
from solvers.utils.sampling import TUNING, some_observations, stream
from solvers.utils.suitability import suits

ALPHAS = (0.0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
"""The values of α that the standard allows."""
_ROAMING_ALPHAS = (0.0, 0.4, 0.7, 1.0)  # for the closed loop, which has to tune its offsets for each
_FINALISTS = 2  # values of α that are tuned again, on a larger sample
_COARSE_STEP_DB = 0.4
_FINE_STEP_DB = 0.03
_LOSS_SAMPLES = 64
_FIRST_MOVE_DB = 3.0
_ROUGH_ROUNDS = 22
_AVERAGED_ROUNDS = 6
_MOST_ROUNDS = 20
_PROBE_DB = 1.0  # the width over which a slope is measured, and the longest move that trusts it
_FEW_USERS = 6
_LEAST_SLOPE = 0.002  # of a miss, per dB
_NOISE = 0.005  # of the worst miss in a fine trial
_NOISE_WITH_QUEUES = 0.03
_SPARE = 1e-4  # of a limit: what a closed loop leaves, so that its last error does not miss it


class LoopPolicy(Policy):
    """The formula above. With queues, a user who has nothing to send takes the lowest level.

    Args:
        task: What it is for.
        p0_dbm: P0, with any offset: one number, or one per user.
        alpha: The share of the path loss that the power makes up for.
        alternates: Draw one of the two levels around the power, so that their mean in dB is that power. Otherwise
            take the nearest.
    """

    def __init__(self, task: Task, p0_dbm: ArrayLike, alpha: float, alternates: bool = False) -> None:
        super().__init__(task)
        self.p0_dbm = np.asarray(p0_dbm, dtype=float)
        self.alpha = alpha
        self.alternates = alternates
        self._levels_dbm = levels_dbm(task)
        self._fixed_losses_db = fixed_losses_db(task) if task.scenario.has_one_drop else None

    def _levels(self, observations: Observations) -> Floats:
        """Shape (n, users). They may lie between two whole ones."""
        scenario = self.scenario
        losses_db = self._fixed_losses_db
        if losses_db is None:
            losses_db = estimated_losses_db(self.task, observations)
        levels_on = np.arange(scenario.lowest_level_on, scenario.power_levels)
        levels = np.interp(self.p0_dbm + self.alpha * losses_db, self._levels_dbm, levels_on)
        levels = np.broadcast_to(levels if self.alternates else levels.round(), (len(observations), scenario.users))
        return np.where(queues_of(scenario, observations) > 0, levels, 0) if scenario.queues else levels

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        levels = self._levels(observations)
        if rng is None or not self.alternates:
            return levels.round().astype(np.int64)
        below = levels.astype(np.int64)
        return below + (rng.random(levels.shape) < levels - below)

    @override
    def probabilities(self, observations: Observations) -> Floats | None:
        return self._shares(observations) if self.alternates else None

    def _shares(self, observations: Observations) -> Floats:
        distances = np.abs(self._levels(observations)[..., None] - np.arange(self.scenario.power_levels))
        return np.maximum(1 - distances, 0)

    def simplified(self) -> Policy:
        """Itself or, where it ignores what it observes, a constant policy, which is quicker to evaluate."""
        if not self.scenario.has_one_drop or self.scenario.queues:
            return self
        return ConstantPolicy(self.task, self._shares(np.zeros((1, self.scenario.links)))[0])

    def fingerprint(self) -> bytes:
        """Equal for policies of one task that act alike."""
        if not self.scenario.has_one_drop:
            return np.append(self.p0_dbm, self.alpha).tobytes()
        return self._levels(np.ones((1, self.scenario.links + self.scenario.queues))).tobytes()


def levels_dbm(task: Task) -> Floats:
    """The power of each level at which a user transmits."""
    return 10 * np.log10(task.scenario.powers_mw[task.scenario.lowest_level_on :])


def fixed_losses_db(task: Task) -> Floats:
    """Each user's large-scale loss to its own station."""
    cells = np.arange(task.scenario.cells)
    return -task.scenario.large_scale_gains_db[cells, cells].ravel()


def estimated_losses_db(task: Task, observations: Observations) -> Floats:
    """Shape (n, users): from each user's own observed gain, less the mean gain of the array."""
    scenario = task.scenario
    signal = task.model.mean_gains(links_of(scenario, observations))[..., 0]
    return -10 * np.log10(signal / scenario.array_gain) - scenario.noise_dbm


def _usual_losses_db(task: Task) -> Floats:
    if task.scenario.has_one_drop:
        return fixed_losses_db(task)
    return estimated_losses_db(task, some_observations(task, _LOSS_SAMPLES, stream(0, TUNING)))


def _p0_range_dbm(task: Task, alpha: float) -> tuple[float, float]:
    """From where all users are at the lowest level, to where all are at the highest."""
    losses_db = _usual_losses_db(task)
    powers_dbm = levels_dbm(task)
    return powers_dbm[0] - alpha * losses_db.max(), powers_dbm[-1] - alpha * losses_db.min()


class _Rank(NamedTuple):
    """The lowest is the best."""

    worst_miss: float
    minus_objective: float

    @classmethod
    def of(cls, task: Task, metrics: Metrics) -> "_Rank":
        return cls(max(float(user_misses(task.scenario, metrics).max()), 0.0), -float(metrics.objective))


def _pattern_search(rank_of: Callable[[float], _Rank], centre: float, step: float, last_step: float) -> float:
    """Move to the best of three points, and halve the step when that is the middle one."""
    while step >= last_step:
        best = min((centre, centre - step, centre + step), key=rank_of)
        step = step / 2 if best == centre else step
        centre = best
    return centre


@suits("The open loop", any_model=True)
def open_loop_policy(scenario: Target, p0_dbm: float | None = None, alpha: float | None = None) -> Policy:
    """Open-loop power control: p in dBm is P0 + α·path loss, to the nearest level.

    The path loss is the large-scale one. Where users roam, and in a recording, it is estimated from the user's own
    observed gain. A parameter left out is tuned: the least worst miss of a limit wins, and then the best objective.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        p0_dbm: P0. With α = 1 it is the power at which a user is received.
        alpha: From 0 to 1. Tuning tries 0, and 0.4 to 1 in tenths.

    Returns:
        The policy, with both values in its `parameters`.
    """
    task = as_task(scenario)
    given_p0 = None if p0_dbm is None else checks.real("p0_dbm", p0_dbm, -400, 400)
    alphas = ALPHAS if alpha is None else (checks.real("alpha", alpha, 0, 1),)
    if given_p0 is None or alpha is None:
        p0_dbm, alpha = _tuned_open_loop(task, given_p0, alphas)
    assert p0_dbm is not None
    policy = LoopPolicy(task, p0_dbm, alpha).simplified()
    policy.parameters = {"p0_dbm": float(p0_dbm), "alpha": float(alpha)}
    return policy


def _tuned_open_loop(task: Task, given_p0: float | None, alphas: tuple[float, ...]) -> tuple[float, float]:
    """Every policy meets the same slots, so that a sample's noise hardly changes their order."""
    trials = Trials(task)
    known: dict[tuple[bytes, bool], _Rank] = {}

    def rank(p0_dbm: float, alpha: float, fine: bool) -> _Rank:
        policy = LoopPolicy(task, p0_dbm, alpha)
        key = (policy.fingerprint(), fine and not trials.is_exact(fine=False))
        if key not in known:
            known[key] = _Rank.of(task, trials.metrics(policy.simplified(), fine, seed=0))
            bar.update(detail=f"{len(known)} trials")
        return known[key]

    def coarse_p0(alpha: float) -> float:
        if given_p0 is not None:
            return given_p0
        # Far from the right power all users may miss alike, so the search starts from the best of a few.
        grid = np.linspace(*_p0_range_dbm(task, alpha), 5)
        start = min(grid.tolist(), key=lambda p0: rank(p0, alpha, fine=False))
        return _pattern_search(lambda p0: rank(p0, alpha, fine=False), start, (grid[1] - grid[0]) / 2, _COARSE_STEP_DB)

    def fine_p0(start: float, alpha: float) -> float:
        if given_p0 is not None:
            return given_p0
        return _pattern_search(lambda p0: rank(p0, alpha, fine=True), start, _COARSE_STEP_DB, _FINE_STEP_DB)

    with track("Tuning the open loop") as bar:
        pairs = [(coarse_p0(alpha), alpha) for alpha in alphas]
        coarse = sorted(pairs, key=lambda pair: rank(pair[0], pair[1], fine=False))
        finalists = coarse if trials.is_exact(fine=False) else coarse[:_FINALISTS]
        pairs = [(fine_p0(p0_dbm, alpha), alpha) for p0_dbm, alpha in finalists]
        return min(pairs, key=lambda pair: rank(pair[0], pair[1], fine=True))


@suits("The closed loop", any_model=True)
def closed_loop_policy(scenario: Target) -> Policy:
    """The open loop with an offset for each user, at which that user just meets its own limits.

    A real loop keeps stepping up and down around its target. So a power between two levels alternates between them at
    random, and no user wastes the rest of a step. A user without a limit keeps the tuned open loop's power.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.

    Returns:
        The policy. Its `parameters` have α, and each user's P0 with its offset.
    """
    task = as_task(scenario)
    scenario = task.scenario
    if not scenario.constrained:
        return open_loop_policy(task)
    trials = Trials(task)
    limited = (scenario.min_rates > 0) | (scenario.max_delay_slots is not None)
    if not limited.all():
        open_loop = open_loop_policy(task).parameters
        starts = [(open_loop["p0_dbm"], open_loop["alpha"])]
    else:  # on one drop, the offsets can undo any α
        alphas = (0.0,) if scenario.has_one_drop else _ROAMING_ALPHAS
        starts = [(float(np.mean(_p0_range_dbm(task, alpha))), alpha) for alpha in alphas]
    with track("Tuning the closed loop"):
        policies = [_with_offsets(trials, *start, limited) for start in starts]
        policy = policies[0]
        if len(policies) > 1:  # each meets its limits to within the noise, if it can
            policy = min(policies, key=lambda each: _rank_within_noise(task, trials.metrics(each, fine=True, seed=0)))
    result = policy.simplified()
    result.parameters = {"alpha": policy.alpha} | {f"p0_dbm_{user}": float(p0) for user, p0 in enumerate(policy.p0_dbm)}
    return result


def _rank_within_noise(task: Task, metrics: Metrics) -> _Rank:
    rank = _Rank.of(task, metrics)
    noise = _NOISE_WITH_QUEUES if task.traffic.has_queues else _NOISE
    return rank._replace(worst_miss=max(rank.worst_miss, noise))


def _with_offsets(trials: Trials, start_dbm: float, alpha: float, limited: Bools) -> LoopPolicy:
    """Each user's move grows while its direction stays, and halves when it turns. Its last moves are Newton's."""
    task = trials.task
    lowest, highest = _p0_range_dbm(task, alpha)
    p0_dbm = np.full(task.scenario.users, start_dbm)

    def misses_at(p0_dbm: Floats, fine: bool, seed: int) -> Floats:
        policy = LoopPolicy(task, p0_dbm, alpha, alternates=True).simplified()
        misses = user_misses(task.scenario, trials.metrics(policy, fine, seed))
        return np.where(limited, misses + _SPARE, 0.0)

    moves = np.zeros_like(p0_dbm)
    for _ in range(_ROUGH_ROUNDS):
        directions = np.sign(misses_at(p0_dbm, fine=False, seed=0))
        sizes = np.abs(moves) * np.where(directions * moves > 0, 1.2, 0.5)
        moves = directions * np.where(moves == 0, _FIRST_MOVE_DB, np.minimum(sizes, 2 * _FIRST_MOVE_DB))
        p0_dbm = np.clip(p0_dbm + moves, lowest, highest)

    slopes = _slopes(lambda p0_dbm: misses_at(p0_dbm, fine=False, seed=0), p0_dbm, classes_of(task.scenario))
    is_exact = trials.is_exact(fine=True)
    near_rounds = 0
    for number in range(_MOST_ROUNDS):
        misses = misses_at(p0_dbm, fine=True, seed=1 + number)
        free = limited & np.where(misses > 0, p0_dbm < highest, p0_dbm > lowest)
        if (np.abs(misses[free]) < _SPARE / 2).all() or near_rounds == _AVERAGED_ROUNDS:
            break
        moves = np.linalg.lstsq(slopes[np.ix_(free, free)], misses[free], rcond=None)[0]
        reach = np.abs(moves).max() / _PROBE_DB
        is_near = reach < 1 or near_rounds > 0
        if is_near and not is_exact:
            near_rounds += 1
        share = 1 / max(1.0, reach) / max(1, near_rounds)  # once it is near, the rounds' samples are averaged
        p0_dbm[free] = np.clip(p0_dbm[free] + share * moves, lowest, highest)
    return LoopPolicy(task, p0_dbm, alpha, alternates=True)


def _slopes(misses_at: Callable[[Floats], Floats], p0_dbm: Floats, classes: Ints) -> Floats:
    """By how much each user's miss (row) falls with one dB more for each user (column).

    Among many users only the diagonal is measured, with half of them going up and half going down.
    """

    def fall_along(direction: Floats) -> Floats:
        step = _PROBE_DB / 2 * direction
        return (misses_at(p0_dbm - step) - misses_at(p0_dbm + step)) / _PROBE_DB

    sizes = np.bincount(classes)
    if len(sizes) <= _FEW_USERS:  # interchangeable users move together, and share their column
        columns = [fall_along(1.0 * (classes == each)) / size for each, size in enumerate(sizes)]
        slopes = np.column_stack(columns)[:, classes]
        # Under strong interference, more power for all helps so little that noise could turn its sign.
        lacking = np.maximum(_LEAST_SLOPE - slopes.sum(axis=1, keepdims=True), 0)
        return slopes + lacking / len(classes)
    signs = np.resize([1.0, -1.0], len(sizes))[classes]
    return np.diag(np.maximum(signs * fall_along(signs), _LEAST_SLOPE))
