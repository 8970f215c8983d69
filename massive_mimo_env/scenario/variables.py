"""How the readers of array files describe a file's variables."""

Shapes = dict[str, tuple[int, ...] | str]
"""The shape of each variable, by name. One that is no array of numbers has a text that says what it is instead.

A struct's field has a name such as "res.signal", and a dataset in a group of plain HDF5 one such as "run/signal".
"""
CELLS = "a cell array. Join its cells into one array, as with cat(3, c{:})"
SPARSE = "a sparse array. Save full(x) in its place"
STRUCT_ARRAY = "an array of structs. Join each field into one array, as with cat(3, s.field)"
OTHER = "no plain array of numbers"


def is_numeric(matlab_class: str) -> bool:
    """Whether a class of MATLAB holds numbers."""
    return matlab_class in ("double", "single") or "int" in matlab_class


def name_in(shapes: Shapes, typed: str) -> str:
    """A variable's name as `shapes` spells it. Dots and slashes between its parts count as the same."""

    def parts_of(name: str) -> list[str]:
        return name.strip("/").replace("/", ".").split(".")

    return typed if typed in shapes else next((name for name in shapes if parts_of(name) == parts_of(typed)), typed)
