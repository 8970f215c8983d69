"""Each `Table` in LaTeX's booktabs, within a whole document that pdfLaTeX compiles."""

import re
import unicodedata
from collections.abc import Iterable

from solvers.reports.table import Table

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=25mm]{geometry}
\usepackage{booktabs}
\usepackage{graphicx}
\pagestyle{empty}
\begin{document}
% Each table fits one column of a paper as it stands. It needs the packages booktabs and graphicx.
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
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "§": r"$^\S$",
    "≈": r"$\approx$",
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


def _cell(text: str, alignment: str, anchor: str = "t") -> str:
    """Text that may have several lines. It stands level with its neighbours at the top "t", or the bottom "b"."""
    lines = [escaped(line) for line in text.splitlines()]
    if alignment == "r":
        lines = [re.sub(r"(?<!\w)-(?=\d)", "$-$", line) for line in lines]
    if len(lines) <= 1:
        return "".join(lines)
    stacked = r"\\".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{alignment}@{{}}}}{stacked}\end{{tabular}}"


def _table(table: Table, legend: str) -> str:
    alignments = "l" + "r" * (len(table.columns) - 1)
    headings = [_cell(column, alignment, "b") for column, alignment in zip(table.columns, alignments, strict=True)]
    rows = [" & ".join(map(_cell, row, alignments)) + r" \\" for row in table.rows]
    return "\n".join(
        [
            r"\begin{table}[ht]",
            r"\centering",
            rf"\caption{{{escaped(table.title)}. {escaped(legend)}}}",
            r"\medskip\footnotesize\setlength{\tabcolsep}{3pt}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignments}}}",
            r"\toprule",
            " &\n".join(headings) + r" \\",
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


def document(tables: Iterable[Table], legend: str) -> str:
    """The text of a .tex file. The `legend` goes into each caption."""
    return _PREAMBLE + "".join(f"\n{_table(table, legend)}\n" for table in tables) + "\n\\end{document}\n"
