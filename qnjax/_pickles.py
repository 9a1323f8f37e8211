"""The paths that pickles name: public ones in new pickles, and those that old ones may hold."""

import copyreg
import enum
import functools
import pickle
import pkgutil
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax

# Format 1 named the private module of each class, and a pickle of a class itself still does. These
# are the modules that have gone since, with the public names that each held.
_OLD_PATHS = {
    "qnjax._result": ("Result", "Trace"),
    "qnjax._status": ("Status",),
    "qnjax.derivative_free._practical": ("DerivativeFree",),
    "qnjax.derivative_free._sun": ("NGOCSSR1",),
    "qnjax.updates._limited_memory": ("LBFGS", "LimitedMemoryInverseHessian"),
    "qnjax.updates._rank_one": ("AlBayatiShareef",),
    "qnjax.updates._self_scaling": ("AlBayati", "Oren", "OrenAlBayati"),
}


def publish(module_name: str, names: Iterable[str]) -> None:
    """Have these functions of a public module, and the instances of these classes, name it.

    A class keeps its own `__module__`, by which `inspect.getsource` and editors find its file.
    """
    for name in names:
        member = getattr(sys.modules[module_name], name)
        if isinstance(member, type):
            copyreg.pickle(member, functools.partial(_reduced, f"{module_name}:{name}"))
        else:
            member.__module__ = module_name


def _reduced(path: str, instance: Any) -> Any:
    """What `instance` would pickle as, with the public `path` in place of its class."""
    if isinstance(instance, enum.Enum):
        return _new_instance, (path, instance.value)
    _, (_, *arguments), *state = instance.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    return _new_instance, (path, *arguments), *state


def _new_instance(path: str, *arguments: Any) -> Any:
    """Pickles name this function as `qnjax._new_instance`, so it must stay there."""
    kind = pkgutil.resolve_name(path)
    return kind.__new__(kind, *arguments)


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
    for path, names in _OLD_PATHS.items():
        module = sys.modules[path] = ModuleType(path)
        vars(module).update({name: getattr(sys.modules["qnjax"], name) for name in names})
