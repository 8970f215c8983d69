"""A study's tables in LaTeX: a whole document that pdfLaTeX compiles, with one booktabs table for each task."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_PREAMBLE = r"""\documentclass{article}
\usepackage[landscape, margin=15mm]{geometry}
\usepackage{booktabs}
\usepackage{graphicx}
\pagestyle{empty}
\begin{document}
% Each table can be copied into a paper as it stands. It needs the packages booktabs and graphicx.
"""
_SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": "{`}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "—": "---",
    "…": r"\dots{}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}
_GREEK = {
    "α": "alpha",
    "β": "beta",
    "γ": "gamma",
    "δ": "delta",
    "ε": "epsilon",
    "η": "eta",
    "θ": "theta",
    "λ": "lambda",
    "μ": "mu",
    "π": "pi",
    "ρ": "rho",
    "σ": "sigma",
    "τ": "tau",
    "φ": "phi",
    "ω": "omega",
}


class TaskTable(NamedTuple):
    """What is shown of one task, as plain text."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]


def escaped(text: str) -> str:
    """Text that LaTeX shows as it is. A character that its basic fonts lack stands as its code point."""
    plain = "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))
    return re.sub(r"-(?=-)", "-{}", plain) if "--" in text else plain


def _character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character.isascii() and character.isprintable():
        return character
    if character in _GREEK:
        return f"$\\{_GREEK[character]}$"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _heading(column: str, alignment: str) -> str:
    """With its unit on a second line."""
    lines = escaped(column).replace(" (", r"\\(")
    return rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{lines}\end{{tabular}}"


def _number(cell: str) -> str:
    return re.sub(r"(?<!\w)-(?=\d)", "$-$", escaped(cell))


def _table(table: TaskTable, legend: str) -> str:
    alignments = "l" + "r" * (len(table.columns) - 1)
    rows = [" & ".join([escaped(policy), *map(_number, cells)]) + r" \\" for policy, *cells in table.rows]
    return "\n".join(
        [
            r"\begin{table}[ht]",
            r"\centering",
            rf"\caption{{{escaped(table.title)}. {escaped(legend)}}}",
            r"\medskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignments}}}",
            r"\toprule",
            " &\n".join(map(_heading, table.columns, alignments)) + r" \\",
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}}",
            r"\par\medskip\raggedright\footnotesize",
            *(rf"{escaped(note)}\par" for note in table.notes),
            r"\end{table}",
            r"\clearpage",
        ]
    )


def document(tables: Iterable[TaskTable], legend: str) -> str:
    """The text of `report.tex`. The `legend` goes into each caption."""
    return _PREAMBLE + "".join(f"\n{_table(table, legend)}\n" for table in tables) + "\n\\end{document}\n"
