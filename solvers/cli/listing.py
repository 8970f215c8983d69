"""`massive-mimo list`: the tasks, the agents and the baselines."""

from massive_mimo_env import TASKS, Task, tasks
from solvers.agents import recipes
from solvers.baselines.references import REFERENCES
from solvers.cli.output import print_list, say


def print_catalogue(name: str, task: Task | None) -> None:
    """Print everything or, given a task and its name, the methods that suit it."""
    if task is None:
        print_list("Tasks (--env)", {env_id: entry.summary for env_id, entry in tasks.REGISTERED.items()})
    elif name in TASKS:
        say(f"{name}: {tasks.REGISTERED[name].summary}\n")
    where = "" if task is None else f" that suit {name}"

    agents = {}
    for agent in recipes.RECIPES if task is None else recipes.suitable_agents(task):
        told = "is given the" if recipes.recipe_for(agent, task).is_given_multipliers else "is not given the"
        agents[agent] = f"{recipes.AGENTS[agent].summary} It {told} multipliers."
    print_list(f"Agents{where} (compare --agents)", agents)

    suiting = {key: each.summary for key, each in REFERENCES.items() if task is None or each.is_default_for(task)}
    print_list(f"Baselines{where} (evaluate, compare --references)", suiting)
    say("Name a method of your own as FILE.py:NAME or package.module:NAME. That runs the file.")
