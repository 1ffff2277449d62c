"""An output folder that one run uses at a time, and that never shows stale results."""

import fcntl
import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count, product
from pathlib import Path

from soblike.errors import InputError
from soblike.io.files import write_json
from soblike.pipeline.parallel import Team

log = logging.getLogger(__name__)

_MANIFEST = "products.json"


@contextmanager
def exclusive(folder: Path, team: Team) -> Iterator[None]:
    """Hold the folder. The system frees the lock if the run is killed."""
    with ExitStack() as stack:
        team.from_root(lambda: _lock(folder, stack))
        yield


def _lock(folder: Path, stack: ExitStack) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context((folder / ".lock").open("w"))
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Give another folder after -o."
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{folder}: another run is using this folder. Wait for it, or give another after -o."
        ) from None
    except OSError:
        log.warning("%s: this file system has no locks, so start only one run here.", folder)
        return
    for leftover in folder.rglob(".partial-*"):
        leftover.unlink()


def set_aside_stale(folder: Path, keys: dict[str, str], inputs: Iterable[Path]) -> None:
    """Move products whose inputs have changed into ``previous/``, and record the new inputs.

    ``keys`` gives the fingerprint of the inputs of each file or folder that this run makes.
    What an earlier run made, and this one does not, is stale too, unless it is among ``inputs``.
    """
    try:
        recorded = dict(json.loads((folder / _MANIFEST).read_text())["products"])
    except (OSError, ValueError, LookupError, TypeError):
        recorded = {}
    needed = {
        name
        for name, path in product({*recorded, *keys}, inputs)
        if path.resolve().is_relative_to((folder / name).resolve())
    }
    if clashes := sorted(needed & set(keys)):
        raise InputError(
            f"{folder / clashes[0]}: it is an input, and this run would write over it. "
            "Give another folder after -o."
        )
    changed = {name for name in {*recorded, *keys} - needed if recorded.get(name) != keys.get(name)}
    stale = sorted(name for name in changed if (folder / name).exists())
    if stale:
        target = next(p for n in count(1) if not (p := folder / "previous" / str(n)).exists())
        target.mkdir(parents=True)
        for name in stale:
            (folder / name).rename(target / name)
        log.info("The inputs have changed: moved %s to %s.", ", ".join(stale), target)
    write_json(folder / _MANIFEST, {"format_version": 1, "products": keys})
