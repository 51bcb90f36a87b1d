"""A file that several ranks fill, and that appears whole or not at all."""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from torchpdhg._ranks import Ranks
from torchpdhg.io._atomic import blaming

_LONGEST_NAME = 240  # bytes; file systems allow 255


@contextlib.contextmanager
def staged(path: Path, ranks: Ranks, create: Callable[[BinaryIO], None]) -> Iterator[Path]:
    """Have the first rank `create` a hidden file, which replaces `path` once all have filled it.

    The block must not involve other ranks, and must flush what it maps.
    """
    target = Path(os.path.realpath(path))
    name = os.fsencode(target.name)
    # One name per target, so that a rerun reuses what a kill left behind.
    stem = target.name if len(name) <= _LONGEST_NAME else hashlib.sha256(name).hexdigest()
    partial = target.with_name(f".{stem}.partial")
    created = None  # Kept open, so that no later file gets its inode.
    try:
        with ranks.together(), blaming(path):
            if ranks.index == 0:
                partial.unlink(missing_ok=True)
                created = partial.open("x+b")
                create(created)
                created.flush()
        with ranks.together(), blaming(path):
            yield partial
        with ranks.together(), blaming(path):
            if created is not None:
                os.fsync(created.fileno())
                if not os.path.samestat(os.fstat(created.fileno()), partial.stat()):
                    raise OSError("another run is writing it; stop it, or choose another name")
                created.close()
                with contextlib.suppress(OSError):
                    shutil.copymode(target, partial)
                partial.replace(target)
    except BaseException:
        if created is not None:
            with contextlib.suppress(OSError):  # A full disk fails the last flush too.
                created.close()
        partial.unlink(missing_ok=True)
        raise
