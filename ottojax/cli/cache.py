"""JAX's persistent compilation cache for the command line, so that a second run starts warm.

JAX's own limit on the size is not used. It needs the `filelock` package, reads the whole folder for each new
entry, and refuses all further entries once an interrupted run has left one without its time stamp.
"""

import contextlib
import hashlib
import os
import platform
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

MOST_BYTES = 200 * 2**20
_BLOCK = 4096  # what the smallest file takes on a disk
_PRIVATE = stat.S_IRWXU

_ENTRIES = "*-cache"  # JAX names an entry after its program and its key, as in jit_run-9f3c...-cache
_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)"


def folder() -> Path:
    """Where this user's programs are kept, by the platform's convention."""
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        base = Path(chosen)
    elif sys.platform == "win32":
        base = Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    else:
        base = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return base / "ottojax"


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Use the cache within, unless the user has chosen otherwise. No fault of it reaches the user.

    The settings go through the environment, which JAX reads when a command imports it. So help imports
    nothing, and a program that has JAX running already keeps its own settings.
    """
    is_chosen = "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ
    if is_chosen or (limit := _limit()) == 0 or (entries := _private_folder()) is None:
        yield
        return
    defaults = {
        # JAX keeps only what took a second to compile. A command's wait is the sum of many shorter ones.
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES": "none",  # a GPU's tuning files, which have no limit
    }
    settings = {name: os.environ.get(name, value) for name, value in defaults.items()}
    settings |= {"JAX_COMPILATION_CACHE_DIR": str(entries), "JAX_COMPILATION_CACHE_MAX_SIZE": "-1"}
    try:
        with _environment(settings), _mending(entries):
            yield
    finally:
        if "jax" in sys.modules:
            prune(entries.parent, limit)
        else:
            with contextlib.suppress(OSError):  # help leaves no empty folder behind
                entries.rmdir()
                entries.parent.rmdir()


def prune(place: Path, limit: float) -> None:
    """Remove the entries that were used longest ago, until the rest take at most so many bytes."""
    entries = []
    with contextlib.suppress(OSError):
        for path in place.glob(f"*/{_ENTRIES}"):
            with contextlib.suppress(OSError):  # another run may be pruning too
                facts = path.stat()
                entries.append((max(facts.st_atime, facts.st_mtime), max(facts.st_size, _BLOCK), path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit:
            with contextlib.suppress(OSError):
                path.unlink()


def _processor() -> str:
    """A name for this kind of CPU. The nodes of a cluster share a home, but not always their instructions."""
    features = platform.machine() + os.environ.get("PROCESSOR_IDENTIFIER", "")
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def _private_folder() -> Path | None:
    """The folder for this processor's programs, closed to all but the user. None if it cannot be.

    JAX runs what it finds there. It would make the folder as the umask says, which may let the group write.
    """
    try:
        place = folder()
        entries = place / _processor()
        place.parent.mkdir(_PRIVATE, parents=True, exist_ok=True)
        for path in (place, entries):
            path.mkdir(_PRIVATE, exist_ok=True)
            if not hasattr(os, "getuid"):  # Windows keeps a user's own folders private
                continue
            facts = path.stat()
            if facts.st_uid != os.getuid() or facts.st_mode & stat.S_IWOTH or entries.is_symlink():
                return None
            if facts.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
                for program in path.glob(_ENTRIES):  # someone else may have written it
                    program.unlink(missing_ok=True)
                path.chmod(_PRIVATE)
    except (OSError, RuntimeError):
        return None
    return entries


def _limit() -> float:
    """In bytes. JAX's own variable means what it does in JAX: 0 is no cache, and −1 no limit."""
    text = os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", str(MOST_BYTES))
    try:
        return int(text) if int(text) >= 0 else float("inf")
    except ValueError:
        raise ValueError(
            f"JAX_COMPILATION_CACHE_MAX_SIZE = {text!r} is not a whole number of bytes"
        ) from None


@contextlib.contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextlib.contextmanager
def _mending(place: Path) -> Iterator[None]:
    """Hide JAX's warnings about the cache. Remove an entry that it cannot read, since it replaces none."""
    show = warnings.showwarning

    def handle(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not (complaint := re.match(_COMPLAINT, str(message))):
            show(message, category, filename, lineno, file, line)
        elif complaint[1] == "reading":
            with contextlib.suppress(OSError):  # the warning names the program, but not the key
                for path in place.glob(f"{complaint[2]}-{_ENTRIES}"):
                    path.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT)
        warnings.showwarning = handle
        yield
