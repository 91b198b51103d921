"""Moving a file over another without sending it to the disk at once.

ext4 starts to write out a file that replaces another by a rename, and the caller waits for that. Exchanging
two names does not set it off. A power cut can then leave the file short, as it can any new file.
"""

import ctypes
import os
import sys
import uuid
from contextlib import suppress
from pathlib import Path

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_renameat2 = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None


def exchange(one: Path, other: Path) -> bool:
    """Swap two names at one instant, if Linux and the file system can."""
    names = _AT_FDCWD, os.fsencode(one), _AT_FDCWD, os.fsencode(other)
    return _renameat2 is not None and _renameat2(*names, _RENAME_EXCHANGE) == 0


def move_over(source: Path, target: Path) -> None:
    """`os.replace`. If it is cut short it can be repeated, and may leave a stray name beside the source."""
    if _renameat2 is not None:
        # A second name is exchanged, since exchanging the source twice would undo the move.
        spare = source.with_name(uuid.uuid4().hex)
        with suppress(OSError):
            os.link(source, spare)
            is_moved = exchange(spare, target)
            os.unlink(spare)
            if is_moved:
                os.unlink(source)
                return
    os.replace(source, target)
