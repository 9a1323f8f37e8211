"""The Python blocks of the README and of each page run, in order."""

import re
from pathlib import Path

import jax
import pytest

import qnjax

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


# The last run of each of these pages ends early on purpose.
ENDINGS = {"stopping.md": qnjax.Status.UNBOUNDED, "watching.md": qnjax.Status.STOPPED}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_blocks_run_and_their_solves_succeed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), names)

    results = [value for value in names.values() if isinstance(value, qnjax.Result)]
    assert results or any(re.search(r"^assert ", block, re.MULTILINE) for block in blocks(page))
    for result in results:
        assert (result.status == ENDINGS.get(page.name, qnjax.Status.SUCCESS)).all()


def test_the_reference_lists_every_public_name_and_the_statuses_page_every_status():
    listed = re.findall(r"^::: qnjax\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    statuses = (ROOT / "docs/stopping.md").read_text()

    assert sorted(listed) == sorted(qnjax.__all__)
    assert all(f"| {status.value} | `{status.name}` |" in statuses for status in qnjax.Status)


def test_every_example_is_in_the_index_and_has_a_test():
    index = (ROOT / "examples/README.md").read_text()

    for script in (ROOT / "examples").glob("*.py"):
        assert f"({script.name})" in index
        assert (ROOT / "tests/examples" / f"test_{script.name}").exists()
