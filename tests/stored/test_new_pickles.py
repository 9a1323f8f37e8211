"""Pickles written today name public paths alone, so that files can move without breaking them."""

import copy
import inspect
import math
import pickle
import re

import jax.numpy as jnp

import qnjax
from tests.stored.write_format_1 import FOLDER, settings_objects


def test_no_private_path_is_named():
    stored = [pickle.loads(path.read_bytes()) for path in sorted(FOLDER.glob("*.pickle"))]
    searches = [m.default_line_search() for m in settings_objects() if isinstance(m, qnjax.Method)]
    stored += [
        searches,
        qnjax.as_optax().init(jnp.ones(2)),
        qnjax.black_box(math.cos),
        qnjax.minimize,
    ]

    # Protocol 0 writes each path as a line of text.
    text = pickle.dumps(stored, protocol=0)

    assert set(re.findall(rb"qnjax[\w.]*", text)) == {b"qnjax", b"qnjax.interop"}
    assert pickle.loads(text)[-4] == searches


def test_a_pickle_of_a_class_itself_keeps_opening():
    """Such a pickle names the class's file. These are the paths that the releases have written."""
    for path in (FOLDER.parent / "class_paths.txt").read_text().split():
        module, name = path.split(":")

        assert pickle.loads(f"c{module}\n{name}\n.".encode()) is getattr(qnjax, name)


def test_copies_keep_their_type_and_fields():
    for original in (*settings_objects(), qnjax.Status.SUCCESS, qnjax.Intervals(1, 2, True)):
        for copied in (copy.copy(original), copy.deepcopy(original)):
            assert type(copied) is type(original) and copied == original


def test_inspect_finds_the_source_of_every_public_name():
    for name in qnjax.__all__:
        assert re.search(rf"^(class|def) {name}\b", inspect.getsource(getattr(qnjax, name)), re.M)
