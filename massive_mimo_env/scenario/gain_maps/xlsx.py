"""The cells of an .xlsx sheet that hold an error, or a formula that has never been computed.

Calamine shows those as empty, or as the 0 that XlsxWriter stores until a spreadsheet program recalculates the workbook.
"""

import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

_WORKBOOK = "xl/workbook.xml"


def faulty_cells(path: Path, title: str) -> dict[tuple[int, int], str] | None:
    """What a CSV would hold in those cells, by (row, column) from 0. `None` for a workbook of another format."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        if _WORKBOOK not in archive.namelist():
            return None
        with archive.open(_sheet_file(archive, title)) as sheet:
            if not re.search(rb"""t=["']e["']|<(\w+:)?f[ >/]""", sheet.read()):
                return {}
            sheet.seek(0)
            flagged = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read(_WORKBOOK)))
            faults: dict[tuple[int, int], str] = {}
            row = -1
            for _, element in ElementTree.iterparse(sheet):
                if element.tag.endswith("}row"):
                    row = int(element.get("r", row + 2)) - 1
                    faults |= {(row, column): text for column, text in _faults_in_row(element, flagged).items()}
                    element.clear()
    return faults


def _sheet_file(archive: zipfile.ZipFile, title: str) -> str:
    sheets = ElementTree.fromstring(archive.read(_WORKBOOK)).iterfind(".//{*}sheet")
    attributes = next(sheet.attrib for sheet in sheets if sheet.get("name") == title)
    link = next(value for key, value in attributes.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _faults_in_row(row: ElementTree.Element, awaits_recalculation: bool) -> dict[int, str]:
    faults = {}
    column = -1
    for cell in row.iterfind("{*}c"):
        letters = cell.get("r", "").rstrip("0123456789")
        named = sum(26**place * (ord(letter) - ord("A") + 1) for place, letter in enumerate(reversed(letters)))
        column = named - 1 if letters else column + 1
        value = cell.findtext("{*}v")
        formula = cell.findtext("{*}f")
        computed = (value or cell.get("t") in ("str", "inlineStr")) and not (awaits_recalculation and value == "0")
        if cell.get("t") == "e":
            faults[column] = value or "#ERROR!"
        elif formula is not None and not computed:
            faults[column] = f"={formula}"
    return faults
