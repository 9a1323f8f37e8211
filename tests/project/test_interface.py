"""The public interface, which later releases must keep. interface.txt is only ever added to."""

import enum
import importlib.metadata
import inspect
import math
import subprocess
import sys
from pathlib import Path

import pytest

import problems
import qnjax
import qnjax.plot
from qnjax._api.options import _SYNONYMS, Options
from qnjax._api.registry import LINE_SEARCHES, METHODS, STRUCTURED_METHODS

PACKAGE = Path(qnjax.__file__).parent
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (qnjax, qnjax.plot, problems)
    for name in module.__all__
}


def signature(function):
    bare = inspect.signature(function).replace(return_annotation=inspect.Signature.empty)
    public = [p for p in bare.parameters.values() if not p.name.startswith("_")]
    return str(bare.replace(parameters=[p.replace(annotation=p.empty) for p in public]))


def interface():
    for name, value in sorted(PUBLIC.items()):
        if isinstance(value, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in value)
            continue
        # Only the library builds these, so their fields are not part of the interface.
        is_opaque = value in (qnjax.LimitedMemoryInverseHessian, qnjax.MultistartResult, qnjax.Fit)
        yield name if is_opaque else name + signature(value)
        if inspect.isclass(value):
            for member, function in sorted(vars(value).items()):
                if inspect.isfunction(function) and not member.startswith("_"):
                    yield f"{name}.{member}{signature(function)}"
    yield from (f"method {name}" for name in sorted(METHODS | STRUCTURED_METHODS))
    yield from (f"line_search {name}" for name in sorted(LINE_SEARCHES))
    yield from (f"option {name}" for name in sorted([*Options._fields, *_SYNONYMS]))


PINNED = (Path(__file__).parents[1] / "interface.txt").read_text().splitlines()


def test_all_that_is_public_is_pinned():
    assert [line for line in interface() if line not in PINNED] == []


def still_serves(line):
    """Whether every call that fits this pinned signature means the same today."""
    path, _, parameters = line.partition("(")
    old = inspect.signature(eval(f"lambda {parameters[:-1]}: None", {"inf": math.inf})).parameters
    new = eval(f"inspect.signature({path})").parameters

    def positional(parameters):
        return [p.name for p in parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]

    return (
        positional(new)[: len(positional(old))] == positional(old)
        and all(
            name in new and p.default in (p.empty, new[name].default) for name, p in old.items()
        )
        and all(name in old or p.default is not p.empty for name, p in new.items())
    )


def test_all_that_was_ever_pinned_still_works():
    today = set(interface())

    assert [line for line in PINNED if line not in today and not still_serves(line)] == []
    assert not still_serves("qnjax.LBFGS(*, memory=11)")
    assert not still_serves("qnjax.black_box(batched, python_fun)")


def test_the_version_is_that_of_the_distribution():
    assert qnjax.__version__ == importlib.metadata.version("qnjax")


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example(name):
    assert ">>> " in PUBLIC[name].__doc__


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
assert qnjax.minimize(lambda x: (x - 2) ** 2, 0).x.dtype == "float64"
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
