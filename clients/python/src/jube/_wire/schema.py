"""The schema's tables as they lie on the wire, where a union is two fields: its type, and then its table."""

from typing import NamedTuple

from .generated import ENUMS, TABLES, UNIONS

IDENTIFIER = b"JUBE"
PREFIX_BYTES = 4

_CODES = {
    "bool": "?",
    "ubyte": "B",
    "ushort": "H",
    "int": "i",
    "uint": "I",
    "long": "q",
    "ulong": "Q",
    "double": "d",
}


class Field(NamedTuple):
    name: str
    type: str
    code: str | None
    """How `struct` writes it. None for a link to a string, a vector or a table."""
    default: int | None


def _fields(table: str) -> list[Field]:
    fields = []
    for name, kind, default in TABLES[table]:
        if kind in UNIONS:
            fields.append(Field(f"{name}_type", kind, "B", 0))
        fields.append(Field(name, kind, _CODES.get(ENUMS[kind][0] if kind in ENUMS else kind), default))
    return fields


FIELDS = {table: _fields(table) for table in TABLES}
NAMES = UNIONS | {enum: names for enum, (_, names) in ENUMS.items()}
"""The members of each union and enum, in the order of their numbers."""


def number(kind: str, member: str) -> int:
    return NAMES[kind].index(member)


def member(kind: str, number: int) -> str | None:
    """None for one from a later version."""
    names = NAMES[kind]
    return names[number] if number < len(names) else None
