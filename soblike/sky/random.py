"""Random streams that depend on what they are for, and on nothing else."""

from dataclasses import dataclass
from hashlib import sha256

import numpy as np

# The number of the realisation that stands for the data.
DATA = 0


@dataclass(frozen=True)
class Realisation:
    """Realisation ``index`` of a seed: the same in any order, on any rank, in any thread."""

    seed: int
    index: int

    def stream(self, *purpose: object) -> np.random.Generator:
        """An independent generator for each ``purpose``, such as ("noise", band, split)."""
        key = sha256(repr((self.seed, self.index, *map(str, purpose))).encode()).digest()
        return np.random.Generator(np.random.SFC64(int.from_bytes(key)))
