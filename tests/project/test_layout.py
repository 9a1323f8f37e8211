"""The folders are the layers of docs/architecture.md, whose table these tests read."""

import ast
import collections
import re
from pathlib import Path

import qnjax

ROOT = Path(__file__).parents[2]
PACKAGE = Path(qnjax.__file__).parent
SOURCES = {
    path: path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
}


def layers():
    """The number of the layer of each folder and root module. Higher ones import lower ones."""
    rows = re.findall(
        r"^\| (\d+) \| `(\w+)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    return {name: int(number) for number, name in rows}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_table_lists_every_folder_and_root_module():
    assert set(layers()) == set(SOURCES.values())
    assert len(list(PACKAGE.glob("*.py"))) <= 5


def test_a_folder_imports_only_lower_layers():
    layer, upward = layers(), []
    for path, own in SOURCES.items():
        for module in imported_modules(path):
            package, other, *_ = *module.split("."), None
            assert package != "problems"
            if package == "qnjax" and other != own and layer[other] >= layer[own]:
                upward.append((path.name, module))
    assert upward == []


def test_two_folders_hold_all_that_leans_on_xla_or_jaxprs():
    internals = (
        r"jax\.(extend|interpreters|_src)|jaxpr|\.eqns|optimization_barrier|padded\(|xla_meta"
    )

    found = {own for path, own in SOURCES.items() if re.search(internals, path.read_text())}

    assert found == {"_xla", "_simd"}


def test_each_folder_has_its_tests():
    folders = {path.parent.name.lstrip("_") for path in PACKAGE.glob("*/__init__.py")}

    assert folders <= {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in [*SOURCES, *ROOT.glob("problems/**/*.py")])
    nodes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))

    counts = collections.Counter(node.name.lstrip("_") for node in nodes)

    # `problems.Problem` is a public test function, and qnjax's own is private.
    assert {name: count for name, count in counts.items() if count > 1} == {"Problem": 2}
