"""Runs the Python blocks of each page in order, as one program, against an empty store."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "page", [PACKAGE / "README.md", PACKAGE.parents[1] / "docs/python.md"], ids=lambda p: p.name
)
def test_the_examples_run(db, page):
    text, scope = page.read_text(), {"__name__": "__main__"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    assert blocks
    for block in blocks:
        lines_above = text.count("\n", 0, block.start(1))
        exec(compile("\n" * lines_above + block[1], page, "exec"), scope)
