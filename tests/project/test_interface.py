"""What holds for the package as a whole, and for every public name."""

import importlib.metadata
import subprocess
import sys
from pathlib import Path

import pytest

import problems
import qnjax
import qnjax.plot

PACKAGE = Path(qnjax.__file__).parent
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (qnjax, qnjax.plot, problems)
    for name in module.__all__
}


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
