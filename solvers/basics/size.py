"""How large a problem the exact methods take on."""

from massive_mimo_env import Scenario, Task
from solvers.basics.errors import TooLargeError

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
    task = target if isinstance(target, Task) else Task(target)
    scenario = task.scenario
    instead = (
        "Queues have no optimum yet at such sizes."
        if scenario.queues
        else "solvers.estimate_optimum, or solve --sampled, gives the optimum without listing states."
    )
    if not task.binned:
        return f"The {task.channel} channel has continuous gains, so its states cannot be listed. {instead}"
    bins, levels = scenario.link_states, scenario.power_levels
    size = f"{_count(bins, scenario.links)} states and {_count(levels, scenario.users)} actions"
    if scenario.queues:
        size = f"{_count(scenario.buffer_packets + 1, scenario.users)} queue states × {size}"
    if scenario.queues and (excess := _excess_with_queues(scenario)):
        limit, fields = f"{excess} where there are queues", "buffer_packets, link_states, power_levels"
    elif scenario.state_count > MAX_STATES:
        limit, fields = f"{MAX_STATES:,} states", "link_states"
    elif scenario.action_count > MAX_ACTIONS:
        limit, fields = f"{MAX_ACTIONS:,} actions", "power_levels"
    elif scenario.users * (bins * levels) ** scenario.links_per_user > MAX_TABLE_ENTRIES:
        limit, fields = (
            f"{MAX_TABLE_ENTRIES:,} entries in the users' rate tables",
            "link_states, power_levels",
        )
    else:
        return None
    fix = f"reduce {fields}, cells or users_per_cell"
    return f"This scenario has {size}, and exact methods stop at {limit}: {fix}. {instead}"


def _excess_with_queues(scenario: Scenario) -> str | None:
    states = scenario.state_count
    for size, limit, what in (
        (states, MAX_QUEUE_STATES, "states"),
        (states * scenario.action_count, MAX_QUEUE_PAIRS, "pairs of a state and an action"),
        (states * 2**scenario.users, MAX_QUEUE_MOVES, "states times 2^users"),
        (scenario.buffer_packets, MAX_SOLVED_BUFFER, "packets in a buffer"),
    ):
        if size > limit:
            return f"{limit:,} {what}"
    return None


def require_listable(scenario: Task | Scenario) -> None:
    """Raise `TooLargeError`, before anything is allocated, if the states cannot be listed."""
    reason = why_too_large(scenario)
    if reason is not None:
        raise TooLargeError(reason)
