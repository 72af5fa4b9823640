"""Where compiled kernels, and what was computed with them, are kept between runs."""

import hashlib
import os
from pathlib import Path


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "gpuprof"  # noqa: PTH111
    return Path(os.environ.get("GPUPROF_CACHE_DIR") or default)


def cache_key(*facts: object) -> str:
    """A name that changes with `facts`, and with any edit to the kernels."""
    digest = hashlib.sha256(repr(facts).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]
