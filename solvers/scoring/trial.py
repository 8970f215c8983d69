"""`Trial`: one policy on one env, from the tests of what it depends on to the choice of how to score it."""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from massive_mimo_env.targets import Target, as_task
from solvers.optimum.dispatch import exact_method_for, why_not_exact
from solvers.optimum.method import horizon_of
from solvers.optimum.score_reference import Scorer
from solvers.policies.adapters import PolicyAdapter, PolicyType
from solvers.policies.base import Policy
from solvers.policies.conversion import PolicyLike
from solvers.scoring import monte_carlo, policy_types
from solvers.scoring.advice import TrainingRecord, advice_with_training
from solvers.scoring.estimates import exact_evaluation, sampled_evaluation
from solvers.scoring.layers import WrapperStack, wrapper_stack
from solvers.scoring.level_shifts import TRIED_SLOTS, PlayedSlots
from solvers.scoring.placement import Placement
from solvers.scoring.policy_types import Findings
from solvers.scoring.restarts import Restarts
from solvers.scoring.result import Evaluation
from solvers.scoring.rollout_statistics import RolloutStatistics
from solvers.user_code.seeding import seeded_globals
from solvers.utils.sampling import TUNING, sample_slots, stream
from solvers.utils.size import summed_states

_PROBED_ENVS = 8
_MOST_STATES_ONE_AT_A_TIME = 2**18
_ONE_AT_A_TIME_NOTE = (
    "The policy was asked about one observation at a time, since its answers in a batch could not be shown to be "
    "the same."
)


@contextmanager
def trial_of(
    target: Target, policy: PolicyLike, deterministic: bool | None = None, samples: int | None = None, seed: int = 0
) -> Iterator["Trial"]:
    """Borrow a user's policy. The arguments are those of `evaluate`."""
    placement = Placement(as_task(target), wrapper_stack(target))
    with seeded_globals(seed):
        adapter = placement.adapter_of(policy)
        networks = [getattr(model, "policy", model) for model in adapter.models]
        with _training_modes_kept(module for network in networks for module in network.modules()):
            trial = Trial(placement, policy, adapter, deterministic, samples, seed)
            with _training_modes_kept(trial.restarts.networks), trial.restarts:
                yield trial


@contextmanager
def _training_modes_kept(modules: Iterable[Any]) -> Iterator[None]:
    """Stable-Baselines3 switches torch modules out of training mode when it is asked for an action."""
    modes = [(module, module.training) for module in modules]
    try:
        yield
    finally:
        for module, was_training in modes:
            module.training = was_training


class Trial:
    """Make one with `trial_of`.

    Attributes:
        adapter: The policy, in its own spaces.
        restarts: The policy, in the spaces in which it is run: those of the user's env if that has to be run, and
            otherwise those of the bare env.
    """

    def __init__(
        self,
        placement: Placement,
        policy: PolicyLike,
        adapter: PolicyAdapter,
        deterministic: bool | None,
        samples: int | None,
        seed: int,
    ) -> None:
        self._placement = placement
        self._policy = policy
        self._task = placement.task
        self._samples = samples
        self._seed = seed
        self.adapter = adapter
        self._greedy = self.adapter.greedy_by_default if deterministic is None else bool(deterministic)
        self._notes = placement.check_wrappers(self.adapter, self._greedy)
        self._runs_users_env = placement.must_run_env(self.adapter)
        placed = placement.in_outer_spaces if self._runs_users_env else placement.in_own_spaces
        self.restarts = Restarts(
            policy, placed(self.adapter), lambda: placed(placement.adapter_of(policy)), placement.stack.layers
        )
        self._findings: Findings | None = None

    def try_out(self) -> None:
        """Test the policy now, unless unknown wrappers would have to be run for that."""
        if not self._runs_users_env:
            self._examined()

    def score(self, scorer: Scorer) -> Evaluation:
        """The policy's metrics beside the optimum's."""
        findings = self._examined()
        result = self._scored_as(findings, scorer)
        if findings.known_call and not findings.known_call.is_answered_alike(self.restarts.adapter):
            findings = findings._replace(policy_type=PolicyType.STATEFUL)  # a slow memory has shown only now
            result = self._scored_as(findings, scorer)
        notes = [*result.notes, *self._notes]
        if findings.one_at_a_time:
            notes.append(_ONE_AT_A_TIME_NOTE)
        return dataclasses.replace(result, notes=tuple(notes), advice=self._advice(result, scorer))

    def _advice(self, result: Evaluation, scorer: Scorer) -> tuple[str, ...]:
        if scorer.reference is None or self._runs_users_env:
            return result.advice
        return advice_with_training(result, scorer.reference, TrainingRecord.of(self.adapter, self._task))

    def _some_slots_of(self, policy: Policy) -> PlayedSlots | None:
        """Slots for advice, where an exact result has played none. With queues the advice needs none."""
        if self._task.traffic.has_queues:
            return None
        rng = stream(self._seed, TUNING)
        channel, *_ = sample_slots(self._task, TRIED_SLOTS, rng)
        return PlayedSlots(channel.gains, np.asarray(policy.act(channel.observations, None if self._greedy else rng)))

    def _examined(self) -> Findings:
        if self._findings is None and self._runs_users_env:
            self._findings = self._examine_in_users_env()
        elif self._findings is None:
            steps = monte_carlo.episode_steps(horizon_of(self._task), self._placement.stack.episode_steps)
            self._findings = policy_types.examine(self.restarts, self._task, self._greedy, steps)
        return self._findings

    def _examine_in_users_env(self) -> Findings:
        """Unknown wrappers may show the policy anything, so the questions come from a short run of the env."""
        adapter = self.restarts.adapter
        policy_type = adapter.policy_type(self._greedy)
        if adapter.trusted:
            return Findings(policy_type)
        greedy = policy_types.is_greedy_in_tests(adapter, self._greedy)
        calls = monte_carlo.recorded_calls(self._placement.stack, adapter, greedy)
        has_memory = adapter.policy_type(greedy) is PolicyType.STATEFUL or policy_types.has_shown_memory(
            self.restarts, calls
        )
        findings = Findings(PolicyType.STATEFUL) if has_memory else Findings(policy_type, known_call=calls[-1])
        if not isinstance(calls[0].observations, np.ndarray) or len(calls[0].observations) == 1:
            return findings
        if policy_types.depends_on_batch(self.restarts, calls, has_memory, needs_proof=True):
            self.restarts.restarted()  # a network with batch normalisation has learned from those calls
            raise ValueError(
                "The policy's answer for one observation depends on the other observations in its batch, and this "
                "vector env would ask about many at once. A base station asks about one at a time: pass a single env "
                "with the same wrappers."
            )
        return findings

    def _scored_as(self, findings: Findings, scorer: Scorer) -> Evaluation:
        rng = np.random.default_rng(self._seed)
        statistics = RolloutStatistics(self._task, scorer)
        if not self._runs_users_env:
            return self._scored_in_bare_envs(findings, statistics, rng)
        stack = self._placement.stack
        runnable = self._runnable(findings, statistics, stack)
        monte_carlo.run_episodes(statistics, stack, runnable, self._greedy, self._samples, rng)
        return statistics.result(f"because it was run through {', '.join(stack.unknown) or 'its action masks'}")

    def _scored_in_bare_envs(
        self, findings: Findings, statistics: RolloutStatistics, rng: np.random.Generator
    ) -> Evaluation:
        """Every layer is known, so an exact evaluation or a batch of bare envs can stand in for the user's env."""
        task = self._task
        scorer = statistics.scorer
        policy = self._placement.as_policy(self.adapter, self.restarts.adapter)
        why_sampled = self._why_sampled(findings)
        if why_sampled is None:
            method = exact_method_for(task)
            if method.can_evaluate(task.scenario, policy, self._greedy):
                exact = method.evaluate(task.scenario, policy, self._greedy)
                return exact_evaluation(task.scenario, scorer, exact, self._some_slots_of(policy))
            why_sampled = "the policy draws among too many joint actions to add them up"
        has_memory = findings.policy_type is PolicyType.STATEFUL
        if not has_memory and not task.traffic.has_queues:
            found = monte_carlo.sample_independent_slots(
                task, scorer, policy, self._greedy, self._samples, rng, self._seed
            )
            note = f"Sampled from {found.slots:,} slots, with 95% confidence intervals, because {why_sampled}."
            return sampled_evaluation(task.scenario, scorer, found, [note])
        envs, steps = monte_carlo.own_batch(statistics, self._placement.stack.episode_steps, self._samples)
        if has_memory and findings.one_at_a_time:  # one memory can follow only one env
            envs = 1
        runnable = self._runnable(findings, statistics, monte_carlo.bare_envs(task, min(envs, _PROBED_ENVS), steps))
        statistics = monte_carlo.run_bare_envs(statistics, runnable, (envs, steps), self._greedy, self._samples, rng)
        return statistics.result(f"because {why_sampled}")

    def _why_sampled(self, findings: Findings) -> str | None:
        """The reason why the policy's metrics cannot be summed over all states, if there is one."""
        if findings.policy_type is PolicyType.STATEFUL:
            return "the policy has a memory, or draws of its own"
        if reason := why_not_exact(self._task):
            return reason
        if findings.policy_type is PolicyType.OPAQUE_STOCHASTIC:
            return "the policy's probabilities are not known"
        if findings.one_at_a_time and summed_states(self._task) > _MOST_STATES_ONE_AT_A_TIME:
            return "there are too many states to ask about each in a call of its own"
        return None

    def _runnable(
        self, findings: Findings, statistics: RolloutStatistics, stack: WrapperStack
    ) -> PolicyAdapter | Restarts:
        """What to run in episodes: one adapter, or independent copies of a policy whose state outlasts episodes.

        If such a state cannot be put back, `statistics` is told why the result has no intervals.
        """
        restarts = self.restarts
        if findings.policy_type is not PolicyType.STATEFUL:
            return restarts.adapter
        adapter = restarts.restarted()
        outlasts = adapter.outlasts_episodes()
        if outlasts is False:
            return adapter
        if restarts.builds or adapter.trusted:
            return restarts
        unknown = restarts.unknown_classes(iterators_only=True)
        if not unknown:
            outlasts = outlasts or monte_carlo.outlasts_episodes(stack, restarts, self._greedy)
            unknown = restarts.unknown_classes()
            # With no lasting state in sight and nothing unknown, only unseeded draws could make two runs differ.
            if not (outlasts or unknown) or monte_carlo.repeats_after_restart(stack, restarts, self._greedy):
                return restarts if outlasts else restarts.restarted()
        place = f"in its {' or '.join(unknown)}" if unknown else "somewhere, or it draws without a seed"
        statistics.why_no_interval = (
            f"the policy's state may outlast episodes, and some of it cannot be copied or put back: it lies {place}. "
            "Pass a function without parameters that builds a new policy, as in evaluate(env, lambda: MyPolicy())"
        )
        return restarts.restarted()
