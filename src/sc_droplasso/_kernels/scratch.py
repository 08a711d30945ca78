"""Large arrays that a thread uses again and again. Fresh memory costs as much as the work that is done in it."""

import numpy as np
from numpy.typing import DTypeLike

from sc_droplasso._kernels.lanes import aligned
from sc_droplasso._threads import thread_memory

# In values of 4 bytes. glibc hands a block of the second size straight back to the system, and may keep a smaller one.
_SMALL = 2**18
_MAPPED = 2**23


def scratch(name: str, size: int, dtype: DTypeLike) -> np.ndarray:
    """Return aligned memory that is this thread's until it asks for the same name again."""
    kept = thread_memory()
    n_values = -(-size * np.dtype(dtype).itemsize // 4)
    if name not in kept or len(kept[name]) < n_values:
        kept.pop(name, None)
        # What is never written to takes no room.
        kept[name] = aligned(2 * n_values if n_values < _SMALL else max(2 * n_values, _MAPPED), np.float32)
    return kept[name][:n_values].view(dtype)


def forget(*names: str) -> None:
    """Free this thread's memory of these names."""
    for name in names:
        thread_memory().pop(name, None)
