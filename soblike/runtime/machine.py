"""The memory and disk that a run may use."""

import os
import shutil
from pathlib import Path

GIGABYTE = 2**30


def machine_memory() -> float:
    """Bytes of memory, or a container's limit if that is lower."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


def free_disk(folder: Path) -> float:
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    return shutil.disk_usage(existing).free


def checkpoint_bytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.glob("checkpoints/*/0*"))


def in_gigabytes(size: float) -> str:
    return f"{size / GIGABYTE:.1f} GB"
