"""`Placement`: fitting a policy's adapter to the spaces of an env and of its wrappers."""

from typing import NamedTuple

from massive_mimo_env import Task
from massive_mimo_env.spaces import encoding_for
from solvers.policies.adapters import AdaptedPolicy, Normalised, OwnPolicyAdapter, PolicyAdapter, Spaces, Translated
from solvers.policies.base import ConstantPolicy, Policy
from solvers.policies.conversion import PolicyLike, adapt_policy
from solvers.policies.teams import ByCell, Team, cell_spaces_of, own_cell_spaces
from solvers.scoring.layers import WrapperStack
from solvers.scoring.wrapper_check import check_wrappers


class Placement(NamedTuple):
    """Where a policy is scored."""

    task: Task
    stack: WrapperStack
    """The layers of the user's env. There are none if the user named only a task."""

    @property
    def _is_per_cell(self) -> bool:
        return hasattr(self.stack.env, "possible_agents")

    def outer_spaces(self) -> Spaces:
        """One env's spaces, at its outermost layer. A per-cell env has the whole network's, encoded as a cell's."""
        own = Spaces.of(self.task)
        spaces = []
        if self._is_per_cell:
            first_cell = next(iter(cell_spaces_of(self.stack.env).values()))
            own_cell = own_cell_spaces(self.task)
            for name, whole, cell_shown, cell_own in zip(Spaces._fields, own, first_cell, own_cell, strict=True):
                encoding = encoding_for(cell_shown, cell_own, name)
                spaces.append(type(encoding)(whole, name).space if encoding else whole)
        else:
            for name, space in zip(Spaces._fields, own, strict=True):
                shown = self.stack.outer_space(name)
                spaces.append(space if shown is None else shown)
        return Spaces(*spaces)

    def adapter_of(self, policy: PolicyLike) -> PolicyAdapter:
        """The adapter of a user's policy, in the policy's own spaces."""
        if type(policy) is ConstantPolicy and policy.scenario == self.task.scenario:  # it suits any channel
            policy = ConstantPolicy(self.task, policy.level_probabilities)
        return adapt_policy(policy, self.outer_spaces(), own_normaliser=not self.stack.normalisers)

    def check_wrappers(self, adapter: PolicyAdapter, greedy: bool) -> list[str]:
        """Refuse a model that would be scored without a layer that it needs. Returns notes on what is assumed."""
        own = own_cell_spaces(self.task) if isinstance(adapter, Team) else Spaces.of(self.task)
        return check_wrappers(self.stack, adapter, own, greedy)

    def must_run_env(self, adapter: PolicyAdapter) -> bool:
        """Whether only the user's own env can show what the policy would do."""
        return bool(self.stack.unknown) or (self.stack.masks and adapter.takes_masks)

    def in_outer_spaces(self, adapter: PolicyAdapter) -> PolicyAdapter:
        """The adapter, in the spaces of the env's outermost layer."""
        if self._is_per_cell:
            return ByCell(adapter, self.task, cell_spaces_of(self.stack.env))
        return Translated(adapter, self.outer_spaces(), Spaces.of(self.task))

    def in_own_spaces(self, adapter: PolicyAdapter) -> PolicyAdapter:
        """The adapter behind the effect of the known layers, in the spaces of the bare env."""
        normalisers = self.stack.normalisers
        if normalisers and adapter.spaces.observation == normalisers[0].observation_space:
            adapter = Normalised(adapter, normalisers[0])
        own = Spaces.of(self.task)
        return Translated(adapter, own, own)

    def as_policy(self, adapter: PolicyAdapter, in_own_spaces: PolicyAdapter) -> Policy:
        """The adapter as a `Policy`. Tables and constants keep their class, whose exact evaluation is faster."""
        if isinstance(adapter, OwnPolicyAdapter) and adapter.trusted:
            return adapter.policy
        return AdaptedPolicy(self.task, in_own_spaces)
