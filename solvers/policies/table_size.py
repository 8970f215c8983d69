"""How large a problem the exact methods take on."""

from typing import NamedTuple

from massive_mimo_env import Scenario, Task
from massive_mimo_env.tasks import task_on_default_channel
from solvers.errors import TooLargeError

MAX_STATES = 2**28
MAX_ACTIONS = 2**22
MAX_TABLE_ENTRIES = 2**26  # U·(Q_S·Q_A)^n, for n links per user
MAX_QUEUE_STATES = 2**23
MAX_QUEUE_PAIRS = 2**34  # states × actions
MAX_QUEUE_MOVES = 2**27  # states × the ways in which one slot can drain the queues
MAX_SOLVED_BUFFER = 1023


def _count(base: int, exponent: int) -> str:
    return f"{base**exponent:,}" if base ** min(exponent, 64) < 10**15 else f"{base}^{exponent}"


def why_too_large(target: Task | Scenario) -> str | None:
    """The reason why the states cannot be listed, or `None` if they can."""
    task = task_on_default_channel(target)
    if not task.binned:
        return f"The {task.channel} channel has continuous gains, so its states cannot be listed."
    scenario = task.scenario
    link_states = _count(scenario.link_states, scenario.links)
    size = f"{link_states} states and {_count(scenario.power_levels, scenario.users)} actions"
    size_limits = _limits(scenario)
    if task.traffic.has_queues:
        size = f"{_count(scenario.buffer_packets + 1, scenario.users)} queue states × {size}"
        size_limits = _limits_with_queues(scenario) + size_limits
    for limit in size_limits:
        if limit.size > limit.most:
            return (
                f"This scenario has {size}, and exact methods stop at {limit.most:,} {limit.what}: "
                f"reduce {limit.fields}, cells or users_per_cell."
            )
    return None


class _Limit(NamedTuple):
    size: int
    most: int
    what: str
    fields: str
    """The fields that make the size smaller."""


def _limits(scenario: Scenario) -> list[_Limit]:
    table_entries = scenario.users * (scenario.link_states * scenario.power_levels) ** scenario.links_per_user
    return [
        _Limit(scenario.state_count, MAX_STATES, "states", "link_states"),
        _Limit(scenario.action_count, MAX_ACTIONS, "actions", "power_levels"),
        _Limit(table_entries, MAX_TABLE_ENTRIES, "entries in the users' rate tables", "link_states, power_levels"),
    ]


def _limits_with_queues(scenario: Scenario) -> list[_Limit]:
    states = scenario.state_count
    fields = "buffer_packets, link_states, power_levels"
    where = "where there are queues"
    return [
        _Limit(states, MAX_QUEUE_STATES, f"states {where}", fields),
        _Limit(states * scenario.action_count, MAX_QUEUE_PAIRS, f"pairs of a state and an action {where}", fields),
        _Limit(states * 2**scenario.users, MAX_QUEUE_MOVES, f"states times 2^users {where}", fields),
        _Limit(scenario.buffer_packets, MAX_SOLVED_BUFFER, f"packets in a buffer {where}", fields),
    ]


def require_listable(scenario: Task | Scenario) -> None:
    """Raise `TooLargeError`, before anything is allocated, if the states cannot be listed."""
    reason = why_too_large(scenario)
    if reason is not None:
        raise TooLargeError(reason)


def summed_states(task: Task) -> int:
    """How many states an exact mean adds up: the channel's listed slots, or those of the finite-state model."""
    channel = task.channel_type
    return len(channel.listed_slots(task.scenario)) if channel.lists_slots() else task.scenario.state_count
