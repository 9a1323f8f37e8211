"""The public interface, which later releases must keep, and the direction of imports."""

import ast
import enum
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import problems
import qnjax
import qnjax.plot
from qnjax._methods import LINE_SEARCHES, METHODS
from qnjax._options import _SYNONYMS, Options

PACKAGE = Path(qnjax.__file__).parent
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (qnjax, qnjax.plot, problems)
    for name in module.__all__
}

# A module imports from its own layer and those below it.
LAYERS = """
__init__ plot interop
_multistart _chunks _minima _spreading _starts _covariance
_minimize _methods _options _bounds
_implicit _hessian _batching _per_platform _rewriting _cpu_forms _sines _kernel
_task _objective _watching _result _shards
loop
derivative_free
updates _stopping
line_search
_layout _tracing _host _scaling _problem _status _control _linalg _names _settings
"""


def signature(function):
    bare = inspect.signature(function).replace(return_annotation=inspect.Signature.empty)
    public = [p for p in bare.parameters.values() if not p.name.startswith("_")]
    return str(bare.replace(parameters=[p.replace(annotation=p.empty) for p in public]))


def interface():
    for name, value in sorted(PUBLIC.items()):
        if isinstance(value, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in value)
            continue
        # Only the library builds these two, so their fields are not part of the interface.
        is_opaque = value in (qnjax.LimitedMemoryInverseHessian, qnjax.MultistartResult)
        yield name if is_opaque else name + signature(value)
        if inspect.isclass(value):
            for member, function in sorted(vars(value).items()):
                if inspect.isfunction(function) and not member.startswith("_"):
                    yield f"{name}.{member}{signature(function)}"
    yield from (f"method {name}" for name in sorted(METHODS))
    yield from (f"line_search {name}" for name in sorted(LINE_SEARCHES))
    yield from (f"option {name}" for name in sorted([*Options._fields, *_SYNONYMS]))


def test_the_names_and_signatures_are_the_pinned_ones():
    assert list(interface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example(name):
    assert ">>> " in PUBLIC[name].__doc__


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    depth = {name: i for i, layer in enumerate(LAYERS.splitlines()) for name in layer.split()}
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module in imported_modules(path):
            package, _, rest = module.partition(".")
            assert package != "problems"
            if package == "qnjax" and depth[rest.split(".")[0]] < depth[own]:
                upward.append((own, module))
    assert upward == []


def test_importing_loads_nothing_heavy_and_leaves_jax_alone(tmp_path):
    (tmp_path / "problems.py").write_text("raise RuntimeError('the user has their own')")
    program = f"""
import sys
sys.path.append({str(PACKAGE.parent)!r})
import jax
before = dict(jax.config.values)
import qnjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {{"optax", "chex", "scipy.optimize", "matplotlib", "tqdm"}} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once JAX has started
assert qnjax.minimize(lambda x: (x - 2) ** 2, 0).x.dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
