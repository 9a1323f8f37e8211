"""Keep compiled steps on disk, so that a machine compiles each only once.

A file is named by a hash of all that its code depends on. If anything goes wrong here, the step is
simply compiled again, and no error is raised.
"""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import platformdirs

from qnjax._xla.executables import Executable, environment, from_bytes, to_bytes
from qnjax._xla.versions import IS_TESTED

FOLDER_VARIABLE = "QNJAX_CACHE_DIR"
# A step takes about half a megabyte, and most users need fewer than ten.
_MOST_BYTES = 2**27
# A file is this line, the SHA-256 of its name and its payload, and the payload.
_HEADER = b"qnjax step, format 1\n"
# Only such files are ever deleted. The longer names belong to locks and to drafts.
_OWN_NAME = re.compile(r"[0-9a-f]{64}\.step(\.\w+)?")
# A step compiles in about ten seconds. A process that holds its lock for ten times as long has been
# suspended, and is not waited for.
_LONGEST_WAIT = 100
# The code that a step can hold. A change anywhere else leaves the stored steps valid.
_STEP_SOURCES = (
    *("_simd/*", "_xla/*", "_core/*", "_check/*", "_run/*", "updates/*", "line_search/*"),
    *("_gradient_loop/*", "_least_squares/*", "_sqp/*", "derivative_free/*"),
    *(f"_objective/{name}" for name in ("noise", "sampling")),
)


def _step_sources() -> list[Path]:
    package = Path(__file__).parents[1]
    return sorted(path for pattern in _STEP_SOURCES for path in package.glob(f"{pattern}.py"))


def _digest_of_sources() -> str | None:
    digest, paths = hashlib.sha256(), _step_sources()
    try:
        for path in paths:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Taken at import, since by the first solve an upgrade may have replaced the files.
_SOURCES = _digest_of_sources()


def stored(description: str, compile_: Callable[..., Executable]) -> Executable:
    """Load the program that `description` identifies from disk, or else compile and store it.

    `compile_` is `compile_without_sources`, bound to the program.
    """
    if not IS_TESTED or (folder := _private_folder()) is None:
        return compile_()
    name = hashlib.sha256(repr((description, environment(), _SOURCES)).encode()).hexdigest()
    path = folder / f"{name}.step"
    if (compiled := _load(path)) is not None:
        return compiled
    with _alone(path):
        if (compiled := _load(path)) is not None:  # another process has compiled it meanwhile
            return compiled
        compiled = compile_(is_for_bytes=True)
        # Serialising is JAX's work, and may fail with an exception of any type.
        with contextlib.suppress(Exception):
            _write(path, to_bytes(compiled))
    with contextlib.suppress(OSError):
        _drop_least_recent(folder)
    return compiled


def _load(path: Path) -> Executable | None:
    with contextlib.suppress(Exception):  # JAX's loading may fail with any type
        if (payload := _read(path)) is not None:
            return from_bytes(payload)
    return None


@contextlib.contextmanager
def _alone(path: Path) -> Iterator[None]:
    """Wait for any other process or thread that is compiling this step."""
    import filelock  # slow to import

    lock = filelock.FileLock(f"{path}.lock", _LONGEST_WAIT)
    with contextlib.suppress(OSError):  # the wait has timed out, or the folder is read-only
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()


def _private_folder() -> Path | None:
    """The cache folder, or None. Loading a step runs its code, so it must be private."""
    chosen = os.environ.get(FOLDER_VARIABLE)
    if _SOURCES is None or (chosen is not None and chosen.lower() in ("", "off")):
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("qnjax")).expanduser() / "steps"
        folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
        if not _is_own(status := folder.stat()):
            return None
        if status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            folder.chmod(stat.S_IRWXU)
    except (OSError, RuntimeError):  # RuntimeError if there is no home folder
        return None
    return folder


def _is_own(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or status.st_uid == os.geteuid()


def _seal(path: Path, payload: bytes) -> bytes:
    return _HEADER + hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    with path.open("rb") as file:
        if not _is_own(os.fstat(file.fileno())):
            return None
        seal, payload = file.read(len(_seal(path, b""))), file.read()
    if seal != _seal(path, payload):
        return None
    with contextlib.suppress(OSError):  # a folder that is read-only still serves
        os.utime(path)
    return payload


def _write(path: Path, payload: bytes) -> None:
    """Write under a temporary name first, so that no process ever reads half a file."""
    descriptor, draft = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(_seal(path, payload) + payload)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _drop_least_recent(folder: Path) -> None:
    files = []
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):  # another process has dropped it
            if _OWN_NAME.fullmatch(path.name):
                files.append((path.stat().st_mtime, path.stat().st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
