"""Runs what the pages show, in order, on one store, as a reader would."""

import os
import re
import runpy
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
PAGES = ["README.md", "clients/python/README.md", "docs/python.md"]


def run_python_blocks(page):
    """As one program."""
    text, scope = (ROOT / page).read_text(), {"__name__": "__main__"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    assert blocks
    for block in blocks:
        lines_above = text.count("\n", 0, block.start(1))
        exec(compile("\n" * lines_above + block[1], page, "exec"), scope)


@pytest.mark.parametrize("page", [*PAGES, "docs/queues.md", "docs/recipes.md"])
def test_the_examples_run(db, page):
    run_python_blocks(page)


def test_they_run_after_the_readmes_and_a_second_time(db):
    commands = re.findall(r"^jubectl .*", (ROOT / "README.md").read_text(), re.MULTILINE)
    path = f"{Path(os.environ['JUBED']).resolve().parent}:{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", "\n".join(commands)], env=os.environ | {"PATH": path}, check=True)
    assert db.exists("bob")
    for page in PAGES * 2:
        run_python_blocks(page)


@pytest.mark.parametrize(
    ("example", "last_line"),
    [
        ("transfer", "sent 30: alice has 0, bob has 100"),
        ("lease", "fenced out alice's report"),
        ("queue_worker", "6 photos are resized"),
    ],
)
def test_the_example_programs_run(db, capsys, example, last_line):
    runpy.run_path(str(ROOT / f"examples/python/{example}.py"))
    assert capsys.readouterr().out.splitlines()[-1] == last_line
