"""The paths that pickles name: public ones in new pickles, and those that old ones may hold."""

import inspect
import sys
from collections.abc import Iterable
from types import ModuleType

import jax

# Format 1 named the private module of each class.
_FORMAT_1_PATHS = {
    "qnjax._result": ("Result", "Trace"),
    "qnjax._status": ("Status",),
    "qnjax.derivative_free._practical": ("DerivativeFree",),
    "qnjax.derivative_free._sun": ("NGOCSSR1",),
    "qnjax.updates._limited_memory": ("LBFGS", "LimitedMemoryInverseHessian"),
    "qnjax.updates._rank_one": ("AlBayatiShareef",),
    "qnjax.updates._self_scaling": ("AlBayati", "Oren", "OrenAlBayati"),
}


def publish(module_name: str, names: Iterable[str]) -> None:
    """Have these members of a public module pickle as its own."""
    for name in names:
        member = getattr(sys.modules[module_name], name)
        # doctest skips a method whose module is not that of its class.
        for method in filter(inspect.isfunction, vars(member).values()):
            if method.__module__ == member.__module__:
                method.__module__ = module_name
        member.__module__ = module_name


def allow_export(*kinds: type) -> None:
    """Let `jax.export` serialise these pytrees, under their public names."""
    for kind in kinds:
        name = f"qnjax.{kind.__name__}"
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=lambda _: b"",
                deserialize_auxdata=lambda _: (),
            )


def keep_old_paths() -> None:
    for path, names in _FORMAT_1_PATHS.items():
        module = sys.modules[path] = ModuleType(path)
        vars(module).update({name: getattr(sys.modules["qnjax"], name) for name in names})
