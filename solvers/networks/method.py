"""The method for tasks without queues whose states cannot be listed."""

from massive_mimo_env import Task
from massive_mimo_env.simulation.channels import CHANNELS
from solvers.basics.errors import TooLargeError
from solvers.basics.size import why_too_large
from solvers.networks.solver import why_no_search
from solvers.networks.yardstick import yardstick
from solvers.programs.method import Horizon, Method, slot_horizon
from solvers.programs.yardstick import Yardstick

_UNASKED_USERS = {True: 40, False: 128}  # with and without bins: beyond, a first score would take many minutes


class Slotwise(Method):
    independent_slots = True

    def covers(self, task: Task) -> bool:
        return not task.scenario.queues and why_too_large(task) is not None

    def horizon(self, task: Task) -> Horizon:
        return slot_horizon(task)

    def follows_model(self, task: Task) -> bool:
        return not task.binned or CHANNELS[task.channel].follows_model(task.scenario)

    def why_no_yardstick(self, task: Task) -> str | None:
        most = _UNASKED_USERS[task.binned]
        if why_no_search(task) or task.scenario.users > most:
            return f"the optimum is not known, since on this channel it is sampled unasked only up to {most} users"
        return None

    def yardstick(self, task: Task) -> Yardstick:
        if reason := self.why_no_yardstick(task):
            raise TooLargeError(f"There is no scale of scores here: {reason}. Reduce cells or users_per_cell.")
        return yardstick(task)
