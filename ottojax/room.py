"""Whether a sweep or a large machine fits the memory and the disk."""

import errno
import math
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

# The files of a control group with its limit and its use, and the prefix of its totals in memory.stat.
_CGROUP_V2 = ("memory.max", "memory.current", "")
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")

_SMALL = 2**28  # bytes
_USE_ZARR = "Give an output that ends in .zarr, which is written tile by tile, or use fewer points"


def require_memory(what: str, needed: int, advice: str = _USE_ZARR) -> None:
    """Raise ValueError unless this many bytes of memory are free."""
    free = free_memory()
    if needed > free:
        raise ValueError(
            f"{what} needs about {describe(needed)} of memory, and {describe(free)} is available. {advice}"
        )


def fits(needed: int) -> bool:
    """Whether `require_if_large` would pass."""
    return needed <= _SMALL or needed <= free_memory()


def require_if_large(what: str, needed: int, advice: str) -> None:
    """The same for a call that is mostly small, and then should not wait for the system to be asked."""
    if needed > _SMALL:
        require_memory(what, needed, advice)


def require_disk(what: str, needed: int, directory: Path, reused: Iterable[Path]) -> None:
    """Raise OSError unless this many bytes fit, counting the space that `reused` holds now as free."""
    free = shutil.disk_usage(directory).free
    if needed > free:
        free += sum(map(_occupied, reused))
    if needed > free:
        raise OSError(
            errno.ENOSPC,
            f"{what} needs about {describe(needed)} of disk, and {describe(free)} is available for it "
            f"in {directory}. Write to a larger disk, or use fewer points, fewer variables or float32",
        )


def describe(size: float) -> str:
    """A number of bytes in words."""
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def free_memory(root: Path = Path("/")) -> float:
    """The bytes that this process may still take: the least that the machine and any limit on it allow."""
    bounds = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # the only bound on macOS
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, KeyError):
        bounds.append(1024 * _table(root / "proc/meminfo")["MemAvailable:"])
    with suppress(OSError, KeyError, ValueError):  # ulimit -v, which reads "unlimited" if there is none
        limit = (root / "proc/self/limits").read_text().partition("Max address space")[2].partition("\n")[0]
        bounds.append(int(limit.strip().split(" ")[0]) - 1024 * _table(root / "proc/self/status")["VmSize:"])
    with suppress(OSError):
        bounds.extend(_cgroup_headroom(root))
    return max(min(bounds), 0)


def _cgroup_headroom(root: Path) -> Iterator[int]:
    """What each control group above this process has left. Containers and SLURM set their limits here."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        own = Path(group.lstrip("/"))
        for folder in (mount / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stat = _table(folder / "memory.stat") if (folder / "memory.stat").exists() else {}
                # Cached files count as use, but give way.
                yield left + sum(stat.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))


def _table(path: Path) -> dict[str, int]:
    rows = map(str.split, path.read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _occupied(directory: Path) -> int:
    total = 0
    for folder, _, names in os.walk(directory):
        for name in names:
            with suppress(OSError):
                total += os.lstat(os.path.join(folder, name)).st_size
    return total
