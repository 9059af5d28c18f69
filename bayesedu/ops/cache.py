"""A disk cache of kernels that is never stale, and that any number of processes may share.

Numba's own watches a function's file alone, and so keeps callees, constants and named tuples that
have changed elsewhere. It also numbers its entries in an index, where two processes can take the
same number for different code. Here an entry is one file, named by all that went into it, and put
in place whole.
"""

import glob
import pickle
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from bayesedu.errors import BayesEduError
from bayesedu.ops.fingerprint import fingerprint
from bayesedu.tools.files import replacing

_SECONDS_TO_KEEP_OUTDATED = 7 * 24 * 3600
_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__

# Symbols carry a count that starts afresh in each process, so entries written by two processes
# could give one name to different code. PyTensor does the same, but may not be imported yet.
FunctionIdentity._unique_ids = iter(lambda: uuid.uuid4().int, None)


class KernelCache(FunctionCache):
    """The cache of one dispatcher, in the folder that Numba would choose."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher
        module = Path(dispatcher.py_func.__code__.co_filename).stem
        stem = f"{module}.{dispatcher.__name__.strip('<>')}"
        self._cache_file = _Entries(Path(self.cache_path), stem)

    def _index_key(self, sig: Any, codegen: Any) -> tuple[str, str]:
        target = codegen.magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT)
        code = fingerprint(self._dispatcher, _VERSIONS)
        return code[:20], fingerprint(getattr(sig, "args", sig), target)[:20]


class _Entries:
    """The files of one function, by the hashes of its code and of its arguments' types."""

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder = folder
        self._stem = stem

    def load(self, key: tuple[str, str]) -> Any:
        try:
            return pickle.loads(self._path(*key).read_bytes())
        except Exception:  # Absent or damaged in whatever way, it is compiled again.
            return None

    def save(self, key: tuple[str, str], data: Any) -> None:
        # A full disk should cost the next run time, and not this run its result.
        with suppress(OSError, BayesEduError):
            with replacing(self._path(*key)) as partial:
                partial.write_bytes(dumps(data))
            for path in self._paths():
                old = time.time() - path.stat().st_mtime > _SECONDS_TO_KEEP_OUTDATED
                if old and key[0] not in path.name:
                    path.unlink()

    def flush(self) -> None:
        for path in self._paths():
            path.unlink(missing_ok=True)

    def _path(self, code: str, arguments: str) -> Path:
        return self._folder / f"{self._stem}.{code}.{arguments}.nbc"

    def _paths(self) -> list[Path]:
        return list(self._folder.glob(f"{glob.escape(self._stem)}.*.nbc"))
