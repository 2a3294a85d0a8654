"""Runs the Python blocks of each page in order, as one program, against an empty store."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize("page", ["README.md", "clients/python/README.md", "docs/python.md"])
def test_the_examples_run(db, page):
    text, scope = (ROOT / page).read_text(), {"__name__": "__main__"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    assert blocks
    for block in blocks:
        lines_above = text.count("\n", 0, block.start(1))
        exec(compile("\n" * lines_above + block[1], page, "exec"), scope)
