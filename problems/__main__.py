"""List the test problems, reproduce the papers' tables, and compare methods."""

import argparse
import importlib
import sys
from collections.abc import Sequence

import jax

# The module of each, which has `add_arguments` and `run`, and its summary.
_SUBCOMMANDS = {
    "list": ("_listing", "show the names of problems, sets, methods and line searches"),
    "reproduce": ("_reproduce", "print a paper's table beside our counts"),
    "compare": ("_compare", "run methods on problems: a table, CSV, profiles, convergence plots"),
    "gradients": ("_derivative_free", "set exact gradients beside central differences"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(
        prog="qnjax-problems",
        description=__doc__,
        epilog="Example: qnjax-problems compare bfgs sr1 oren:armijo --problems wood powell:20",
    )
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (module_name, summary) in _SUBCOMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if name in argv:
            module = importlib.import_module(f"problems.{module_name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)

    jax.config.update("jax_enable_x64", True)
    try:
        arguments.run(arguments)
    except (ValueError, ModuleNotFoundError, OSError) as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
