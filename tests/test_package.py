"""What is imported when, and what is refused before it is allocated."""

import ast
import graphlib
import sys

import pytest
from support import DATA, ROOT, python

# A part may import only those on earlier lines. Parts on one line are independent of each other.
LAYERS = {
    "massive_mimo_env": """
        inputs
        compiling units scenario.variables scenario.checksummed
        scenario.hdf5_files
        scenario.array_files
        scenario.gain_maps scenario.recordings
        radio
        scenario.parameters scenario.gain_maps.example_site
        objectives state
        scenario.rules
        scenario.__init__
        simulation
        traffic
        simulation.simulator
        tasks specs
        spaces targets multipliers
        rendering observations
        base_env
        env vector multiagent
        wrappers
        __init__""",
    "solvers": """
        errors streams
        progress
        policies
        optimum
        optimum.tabular optimum.queues optimum.per_slot
        optimum.large_queues optimum.recorded
        optimum.dispatch
        baselines scoring
        migrations plots
        agents
        reports
        live
        __init__
        study
        benchmark site
        cli
        __main__""",
}
ORDER = [
    [f"{package}.{name}" for name in line.split()]
    for package, lines in LAYERS.items()
    for line in lines.strip().splitlines()
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for package in ("massive_mimo_env", "solvers")
    for path in (ROOT / package).rglob("*.py")
}


FINDING_MULTIPLIERS = ("massive_mimo_env.multipliers", "solvers.optimum.dispatch")
"""The one import against the order. It happens at the first step of a changed scenario."""


def imports(for_types=True):
    """Pairs of a file and what it imports, inside functions too. Our own modules go by their files' names."""
    for module, path in FILES.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        if not for_types:
            tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    names = [f"{node.module}.{alias.name}", node.module] if hasattr(node, "module") else [alias.name]
                    ours = [file for name in names for file in (name, f"{name}.__init__") if file in FILES]
                    if (module, (ours or names)[0]) != FINDING_MULTIPLIERS:
                        yield module, (ours or names)[0]


def test_imports_run_one_way_between_parts():
    ranks = {part: rank for rank, parts in enumerate(ORDER) for part in parts}

    def part_of(module):
        return max((part for part in ranks if f"{module}.".startswith(f"{part}.")), key=len, default=module)

    pairs = {(part_of(user), part_of(used)) for user, used in imports()}
    ours = {pair for pair in pairs if pair[1].split(".")[0] in ("massive_mimo_env", "solvers")}
    assert not {(user, used) for user, used in ours if user != used and ranks[user] <= ranks[used]}
    scripts = {"benchmarks", "notebooks", "tests", *(path.stem for path in (ROOT / "benchmarks").glob("*.py"))}
    assert not scripts & {used.split(".")[0] for _, used in pairs}
    heavy = ("torch", "stable_baselines3")
    assert {part_of(user) for user, used in imports(for_types=False) if used.startswith(heavy)} == {"solvers.agents"}


def test_no_files_import_each_other_in_a_circle():
    graph = graphlib.TopologicalSorter()
    for user, used in imports():
        graph.add(user, used)
    order = list(graph.static_order())  # raises on a circle
    assert order.index("solvers.policies.table") < order.index("solvers.optimum.tabular.optimum")


def test_using_the_env_loads_nothing_heavy():
    code = """
import sys, gymnasium as gym
env = gym.make("massive_mimo_env:MassiveMIMO-v0", render_mode="rgb_array")
env.reset()
env.step([0, 0])
print({"torch", "numba", "matplotlib", "solvers", "pettingzoo", "h5py"} & set(sys.modules))
"""
    assert python(code) == "set()"


@pytest.mark.slow
def test_without_the_extras_the_solvers_work_and_the_rest_says_what_to_install(tmp_path):
    code = f"""
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "distributed", "pettingzoo"]))
sys.stderr = sys.stdout
from solvers.cli import main
for arguments in (["evaluate", {str(DATA / "policy-v1.npz")!r}], ["compare"], ["compare", "--scheduler=127.0.0.1:0"]):
    try:
        main(arguments)
    except SystemExit as ending:
        print("exit", ending.code)
for statement in ("from solvers.agents import SB3VecEnv", "import massive_mimo_env.multiagent"):
    try:
        exec(statement)
    except ImportError as error:
        print(error)
"""
    endings = [line.split()[-1].rstrip(".") for line in python(code, cwd=tmp_path).splitlines()[-7:]]
    assert endings == ["0", '".[rl]"', "1", '".[cluster]"', "1", '".[rl]"', '".[multiagent]"']
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_oversized_requests_are_refused_under_a_memory_cap():
    code = """
import resource, gymnasium as gym, solvers
from massive_mimo_env import Scenario
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27,) * 2)
ID = "MassiveMIMO-v0"
sizes = ("cells", "users_per_cell", "antennas", "link_states", "power_levels")
requests = [
    *(lambda name=name: Scenario(**{name: 10**9}) for name in sizes),
    lambda: gym.make_vec(ID, 10**9),
    lambda: gym.make_vec("MassiveMIMO-SevenCell-v0", 10**6),
    lambda: gym.make(ID, channel="rayleigh", cells=100, antennas=65536),
    lambda: solvers.solve(Scenario(cells=4)),
    lambda: solvers.solve(Scenario(cells=3, power_levels=1024)),
    lambda: solvers.value_iteration(Scenario(link_states=100, power_levels=1024, doppler=0)),
    lambda: solvers.ergodic_policy(Scenario(cells=127, users_per_cell=7)),
]
for request in requests:
    try:
        request()
    except ValueError as error:
        print(error)
"""
    messages = python(code).splitlines()
    assert len(messages) == 12
    assert all("use " in message or "reduce " in message for message in messages)
