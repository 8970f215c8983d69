"""Sphinx's settings. `make docs` builds the site from the repository's root, so that every link works in a clone too.

The pages hold plain Markdown alone. What only Sphinx understands is added to them here, as they are read.
"""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import massive_mimo_env

ROOT = Path(__file__).parent.parent

project = "massive-mimo-env"
release = massive_mimo_env.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "CHANGELOG.md", "docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".venv", ".git", "build", "results"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks
nb_merge_streams = True
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
default_role = "literal"
smartquotes = False  # it would turn --flags into dashes

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"

CONTENTS = {
    "First steps": "tutorial tips tasks",
    "Train an agent": "own-methods agents libraries studies scoring",
    "Publish a result": "benchmark live leaderboard paper",
    "Bring your own network": "site ray-tracers recorded",
    "Reference": "env model objectives queues networks traffic solvers performance files api glossary architecture",
}
TASK_PAGES = [path.stem for path in sorted((ROOT / "docs" / "tasks").glob("*.md"))]
API = {
    "massive_mimo_env": "",
    "massive_mimo_env.multiagent": "parallel_env",
    "solvers": "",
    "solvers.agents": "",
    "solvers.study": "",
    "solvers.benchmark": "",
    "solvers.site": "",
    "solvers.migrations": "load_pickle",
    "solvers.plots": "plot_policies, plot_power_by_queue",
}
"""The members that are shown of each module. Without any, those of its `__all__`."""


def _toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def _add_directives(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        for caption, names in CONTENTS.items():
            source[0] += _toctree([f"docs/{name}" for name in names.split()], caption)
        source[0] += _toctree(
            [f"notebooks/{path.stem}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))], "Notebooks"
        )
        source[0] += _toctree(["CHANGELOG", "CONTRIBUTING"], "Development")
    elif page == "docs/tasks":
        source[0] += _toctree(
            [f"tasks/{name}" for name in sorted(TASK_PAGES, key=lambda name: source[0].index(f"tasks/{name}.md"))]
        )
    elif page == "docs/api":
        for module, members in API.items():
            directive = f".. automodule:: {module}\n   :members: {members}"
            if module == "massive_mimo_env":  # a scenario's fields are those of its base class
                directive += "\n\n.. autoclass:: massive_mimo_env.scenario.parameters.Parameters\n   :members:"
            source[0] += f"\n## `{module}`\n\n```{{eval-rst}}\n{directive}\n```\n"


def _inline_math(writer: HTML5Translator, node: nodes.Element) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_math(writer: HTML5Translator, node: nodes.Element) -> None:
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _add_index_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Equations become MathML, which browsers typeset themselves. So the site loads nothing from elsewhere."""
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    app.connect("source-read", _add_directives)
    app.connect("build-finished", _add_index_page)
