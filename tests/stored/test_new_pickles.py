"""Pickles written today name public paths alone, so that files can move without breaking them."""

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

    assert set(re.findall(rb"c(qnjax[\w.]*)\n", text)) == {b"qnjax", b"qnjax.interop"}
    assert pickle.loads(text)[-4] == searches
