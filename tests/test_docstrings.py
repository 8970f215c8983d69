"""The public interface describes its parameters and fields, and its examples are true."""

import ast
import dataclasses
import doctest
import inspect
import itertools
import re
import textwrap

import pytest

import massive_mimo_env
import massive_mimo_env.multiagent
import solvers
import solvers.agents
import solvers.benchmark
import solvers.plots
import solvers.site
import solvers.study

PACKAGES = (massive_mimo_env, solvers, solvers.agents, solvers.benchmark, solvers.site, solvers.study)
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__} | {
    "Parameters": massive_mimo_env.scenario.parameters.Parameters,
    "parallel_env": massive_mimo_env.multiagent.parallel_env,
    "plot_policies": solvers.plots.plot_policies,
    "plot_power_by_queue": solvers.plots.plot_power_by_queue,
}
CALLABLES = {name: thing for name, thing in PUBLIC.items() if callable(thing)}


def undescribed(function, docstring):
    described = re.findall(r"^ *\**(\w+): ", docstring or "", re.M)
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls", *described)]


def fields_without_docstring(kind):
    body = ast.parse(textwrap.dedent(inspect.getsource(kind))).body[0].body
    pairs = itertools.pairwise([*body, None])
    return [
        node.target.id for node, after in pairs if isinstance(node, ast.AnnAssign) and not isinstance(after, ast.Expr)
    ]


def own_methods(kind):
    """Those with a docstring of ours. Ruff allows a method to have none only if it overrides another."""
    for name, method in inspect.getmembers(kind, inspect.isroutine):
        ours = getattr(method, "__module__", None) and method.__module__.startswith(("solvers", "massive_mimo_env"))
        if ours and method.__doc__ and not name.startswith("_"):
            yield method


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_and_field_is_described(name):
    thing = CALLABLES[name]
    assert thing.__doc__
    if not inspect.isclass(thing):
        assert not undescribed(thing, thing.__doc__)
        return
    if dataclasses.is_dataclass(thing):
        assert not fields_without_docstring(thing)
    elif inspect.isfunction(thing.__init__):
        assert not undescribed(thing.__init__, thing.__doc__)
    assert not {
        method.__name__: missing for method in own_methods(thing) if (missing := undescribed(method, method.__doc__))
    }


@pytest.mark.parametrize("name", [name for name, thing in CALLABLES.items() if ">>>" in thing.__doc__])
def test_the_example_gives_what_it_shows(name):
    thing = CALLABLES[name]
    example = doctest.DocTestParser().get_doctest(thing.__doc__, dict(vars(inspect.getmodule(thing))), name, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed
