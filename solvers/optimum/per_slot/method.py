"""The method for tasks without queues whose states cannot be listed."""

from typing_extensions import override

from massive_mimo_env import Task
from solvers.optimum.method import Method, why_too_many_to_score
from solvers.optimum.per_slot.score_reference import score_reference
from solvers.optimum.per_slot.solver import MODELLED_CHANNEL, SEARCHABLE_SLOTS, solver_type
from solvers.optimum.score_reference import ScoreReference


class PerSlotMethod(Method):
    """Branch and bound in each slot of a sample."""

    has_queues = False

    @override
    def why_no_score_reference(self, task: Task) -> str | None:
        if not MODELLED_CHANNEL.is_met_by(task):
            return f"the optimum is not known, since the {task.channel} channel's rates may not follow its observations"
        if reason := SEARCHABLE_SLOTS.why_unmet(task, "the optimum is not known, and the slot search"):
            return reason.rstrip(".")
        most = solver_type(task).max_scored_users
        if task.scenario.users > most:
            return f"the optimum is not known, and on this channel {why_too_many_to_score(most)}"
        return None

    @override
    def score_reference(self, task: Task) -> ScoreReference:
        return score_reference(task.solved_task)
