"""Turns a schema on standard input into the Python client's description of it. See generate.sh.

It reads only what wire.fbs uses, after flatc has accepted it. The client's tests compare the two.
"""

import re
import sys

FIELD = re.compile(r"(\w+)\s*:\s*(\[\w+\]|\w+)\s*(?:=\s*([\w-]+))?\s*(?:\(required\))?")


def members(body: str) -> list[str]:
    names = body.replace(",", " ").split()
    assert all(name.isidentifier() for name in names), f"cannot read {body!r}"
    return names


def default(text: str | None) -> int | None:
    return None if text == "null" else int(text or 0)


def main() -> None:
    schema = re.sub(r"//.*", "", sys.stdin.read())
    enums = re.findall(r"\benum\s+(\w+)\s*:\s*(\w+)\s*\{(.*?)\}", schema, re.DOTALL)
    unions = re.findall(r"\bunion\s+(\w+)\s*\{(.*?)\}", schema, re.DOTALL)
    tables = re.findall(r"\btable\s+(\w+)\s*\{(.*?)\}", schema, re.DOTALL)

    print('"""Made from schemas/wire.fbs by tools/generate.sh."""\n')
    print("ENUMS: dict[str, tuple[str, list[str]]] = {")
    for name, scalar, body in enums:
        print(f"    {name!r}: {(scalar, members(body))},")
    print("}\n\nUNIONS: dict[str, list[str]] = {")
    for name, body in unions:
        print(f"    {name!r}: {['NONE', *members(body)]},")
    print("}\n\nTABLES: dict[str, list[tuple[str, str, int | None]]] = {")
    for name, body in tables:
        print(f"    {name!r}: [")
        for line in filter(None, map(str.strip, body.split(";"))):
            field = FIELD.fullmatch(line)
            assert field, f"cannot read {line!r}"
            print(f"        {(field[1], field[2], default(field[3]))},")
        print("    ],")
    print("}")


main()
