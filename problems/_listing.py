"""The subcommand `list`."""

import argparse
import textwrap

from problems._collections import COLLECTIONS, collection
from problems._functions import FAMILIES
from problems._lookup import resolve
from problems._text import table
from qnjax._api.registry import LINE_SEARCHES, METHODS

METHOD_NAMES = ("auto", *METHODS)


def _problems() -> str:
    rows = [(name, family.sizes, family.source) for name, family in sorted(FAMILIES.items())]
    return table(("problem", "sizes", "source"), rows, text_columns=3)


def _sets() -> str:
    return table(("set", "problems"), [(name, len(collection(name))) for name in COLLECTIONS])


def _methods() -> str:
    return textwrap.fill(f"Methods: {', '.join(METHOD_NAMES)}", 100, break_on_hyphens=False)


def _line_searches() -> str:
    return textwrap.fill(f"Line searches: {', '.join(LINE_SEARCHES)}", 100, break_on_hyphens=False)


_LISTS = {
    "problems": _problems,
    "sets": _sets,
    "methods": _methods,
    "line-searches": _line_searches,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", help=f"one of {', '.join(_LISTS)} (default: all)")


def run(arguments: argparse.Namespace) -> None:
    kinds = list(_LISTS) if arguments.kind is None else [resolve(arguments.kind, _LISTS, "list")]
    print("\n\n".join(_LISTS[kind]() for kind in kinds))
