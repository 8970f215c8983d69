"""Tuning the closed loop: an offset for each user, at which that user just meets its own limits."""

from collections.abc import Callable

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from solvers.baselines.loop_policy import LoopPolicy, p0_range_dbm
from solvers.baselines.open_loop_tuning import ALPHAS, OpenLoopSearch, Rank, back_off_db
from solvers.baselines.trials import Trials, user_misses
from solvers.optimum.per_slot.symmetry import classes_of
from solvers.progress import track

_ROAMING_ALPHAS = (0.0, 0.4, 0.7, 1.0)  # the offsets have to be tuned for each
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


def tuned_closed_loop(task: Task) -> LoopPolicy:
    """The closed loop of a task that has limits."""
    scenario = task.scenario
    trials = Trials(task)
    limited = (scenario.min_rates > 0) | (scenario.max_delay_slots is not None)
    if not limited.all():
        starts = [_tuned_open_loop(task)]
    else:  # on one drop, the offsets can undo any α
        alphas = (0.0,) if scenario.has_one_drop else _ROAMING_ALPHAS
        middles_dbm = [np.full(scenario.users, np.mean(p0_range_dbm(task, alpha))) for alpha in alphas]
        starts = [LoopPolicy(task, p0_dbm, alpha) for p0_dbm, alpha in zip(middles_dbm, alphas, strict=True)]
    with track("Tuning the closed loop"):
        policies = [_OffsetSearch(trials, start.alpha, limited).policy_from(start.p0_dbm) for start in starts]
        ranks = {policy: _rank_within_noise(trials, policy) for policy in policies}
        if min(ranks.values()).worst_miss > _noise_of(task):
            # Users who cannot all meet their limits outbid each other up to full power. No offsets may then do better.
            open_loop = _tuned_open_loop(task)
            ranks[open_loop] = _rank_within_noise(trials, open_loop)
        return min(ranks, key=lambda policy: ranks[policy])


def _tuned_open_loop(task: Task) -> LoopPolicy:
    search = OpenLoopSearch(task)
    return search.policy_of(search.best_setting(ALPHAS))


def _noise_of(task: Task) -> float:
    return _NOISE_WITH_QUEUES if task.traffic.has_queues else _NOISE


def _rank_within_noise(trials: Trials, policy: LoopPolicy) -> Rank:
    """Each policy meets its limits to within the noise, if it can, so smaller misses do not decide."""
    rank = Rank.of(trials.task, trials.metrics(policy.simplified(), fine=True, seed=0))
    return rank._replace(worst_miss=max(rank.worst_miss, _noise_of(trials.task)))


class _OffsetSearch:
    """Finds each user's P0 with its offset, at one α. Only the users that are `limited` move."""

    def __init__(self, trials: Trials, alpha: float, limited: Bools) -> None:
        self._trials = trials
        self._task = trials.task
        self._alpha = alpha
        self._limited = limited
        self._lowest_dbm, self._highest_dbm = p0_range_dbm(self._task, alpha)

    def policy_from(self, start_dbm: Floats) -> LoopPolicy:
        """Get near by the signs of the misses, finish by Newton's method, and back off if a limit is out of reach."""
        p0_dbm = self._finished_by_newton(self._approached_by_signs(start_dbm))
        fall_db = back_off_db(self._task, self._alpha, lambda fall_db: self._misses(p0_dbm - fall_db, fine=True))
        return LoopPolicy(self._task, p0_dbm - fall_db, self._alpha, alternates=True)

    def _misses(self, p0_dbm: Floats, fine: bool = False, seed: int = 0) -> Floats:
        policy = LoopPolicy(self._task, p0_dbm, self._alpha, alternates=True).simplified()
        misses = user_misses(self._task.scenario, self._trials.metrics(policy, fine, seed))
        return np.where(self._limited, misses + _SPARE, 0.0)

    def _approached_by_signs(self, p0_dbm: Floats) -> Floats:
        """Each user moves up if it misses, and down if not. Its move grows, and halves whenever it turns."""
        moves = np.zeros_like(p0_dbm)
        for _ in range(_ROUGH_ROUNDS):
            directions = np.sign(self._misses(p0_dbm))
            sizes = np.abs(moves) * np.where(directions * moves > 0, 1.2, 0.5)
            moves = directions * np.where(moves == 0, _FIRST_MOVE_DB, np.minimum(sizes, 2 * _FIRST_MOVE_DB))
            p0_dbm = np.clip(p0_dbm + moves, self._lowest_dbm, self._highest_dbm)
        return p0_dbm

    def _finished_by_newton(self, p0_dbm: Floats) -> Floats:
        """The slopes are measured once. Each round has a new sample, and the rounds near the end are averaged."""
        slopes = _slopes(self._misses, p0_dbm, classes_of(self._task.scenario))
        is_exact = self._trials.is_exact(fine=True)
        near_rounds = 0
        for number in range(_MOST_ROUNDS):
            misses = self._misses(p0_dbm, fine=True, seed=1 + number)
            can_move = self._limited & np.where(misses > 0, p0_dbm < self._highest_dbm, p0_dbm > self._lowest_dbm)
            if (np.abs(misses[can_move]) < _SPARE / 2).all() or near_rounds == _AVERAGED_ROUNDS:
                break
            moves = np.linalg.lstsq(slopes[np.ix_(can_move, can_move)], misses[can_move], rcond=None)[0]
            reach = np.abs(moves).max() / _PROBE_DB
            is_near = reach < 1 or near_rounds > 0
            if is_near and not is_exact:
                near_rounds += 1
            share = 1 / max(1.0, reach) / max(1, near_rounds)
            p0_dbm[can_move] = np.clip(p0_dbm[can_move] + share * moves, self._lowest_dbm, self._highest_dbm)
        return p0_dbm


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
