"""Keeps a fit's chains on disk while it runs, so that it can continue after an interruption."""

import io
import json
import zipfile
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from bayesedu.errors import DataError
from bayesedu.inference.chain import Chain
from bayesedu.inference.mode import Mode
from bayesedu.tools.files import PathLike, check_writable, replacing

_ADVICE = "Delete it to start again, or choose another checkpoint path."


class Checkpoint:
    """A ZIP archive of modes and chains as NumPy arrays, and of what they were made for.

    Parameters
    ----------
    identity
        JSON values by name. An existing file is refused unless it was made for the same ones.
    seed
        The fit's seed. None takes an existing file's.

    Attributes
    ----------
    seed, modes, chains
        What the file holds; for a new file, the given seed and nothing.
    """

    def __init__(self, path: PathLike, identity: dict[str, Any], seed: int | None) -> None:
        self.path = Path(path)
        self.seed = seed
        self.modes: list[Mode] = []
        self.chains: list[Chain] = []
        self._identity = identity
        self._lock = Lock()
        check_writable(self.path)
        if self.path.exists():
            self._read()

    def start(self, modes: list[Mode], chains: list[Chain]) -> None:
        """Keep the result of mode finding, and the chains that start from it."""
        self.modes, self.chains = modes, list(chains)
        self._write()

    def update(self, index: int, chain: Chain) -> None:
        """Keep one chain's progress. Threads may call this at the same time."""
        with self._lock:
            self.chains[index] = chain
            self._write()

    def _write(self) -> None:
        header = {"identity": self._identity, "seed": self.seed}
        with replacing(self.path) as partial, zipfile.ZipFile(partial, "w") as archive:
            archive.writestr("header", json.dumps(header))
            for k, mode in enumerate(self.modes):
                archive.writestr(f"mode{k}", _pack(mode._asdict()))
            for k, chain in enumerate(self.chains):
                archive.writestr(f"chain{k}", pack_chain(chain))

    def _read(self) -> None:
        try:
            with zipfile.ZipFile(self.path) as archive:
                header = json.loads(archive.read("header"))
                theirs, seed = header["identity"], header["seed"]
                members = {name: archive.read(name) for name in archive.namelist()}
            self.modes = [_mode(_unpack(v)) for k, v in members.items() if k.startswith("mode")]
            self.chains = [unpack_chain(v) for k, v in members.items() if k.startswith("chain")]
        except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
            raise damaged(self.path) from None
        check_identity(self.path, self._identity, self.seed, theirs, seed)
        self.seed = seed


def damaged(path: PathLike) -> DataError:
    """The error for a checkpoint that cannot be read."""
    return DataError(f"{path} is damaged, or is not a checkpoint. {_ADVICE}")


def check_identity(
    path: PathLike, ours: dict[str, Any], seed: int | None, theirs: dict[str, Any], their_seed: int
) -> None:
    """Refuse a checkpoint that was made for other JSON values, or another seed if one is given."""
    changed = [k for k, value in json.loads(json.dumps(ours)).items() if theirs.get(k) != value]
    changed += ["seed"] * (seed not in (None, their_seed))
    if changed:
        raise DataError(
            f"{path} was made for a fit that differs in its {', '.join(changed)}. {_ADVICE}"
        )


def pack_chain(chain: Chain) -> bytes:
    """A chain as bytes that hold arrays and no code."""
    fields = {name: value for name, value in vars(chain).items() if name not in ("mode", "draws")}
    return _pack(fields | chain.mode._asdict() | {f"draws.{k}": v for k, v in chain.draws.items()})


def unpack_chain(packed: bytes) -> Chain:
    """The inverse of `pack_chain`."""
    fields = _unpack(packed)
    draws = {k.removeprefix("draws."): v for k, v in fields.items() if k.startswith("draws.")}
    names = "seed", "warmed", "gradients", "rejected", "restarts", "least_depth", "stage", "step"
    counts = {name: fields[name].item() for name in names if name in fields}
    chain = Chain(_mode(fields), position=fields["position"], draws=draws, **counts)
    # Release 0.1.0 kept no step size, so its chains warm up again from where they stand.
    return chain if "step" in fields else chain.set_aside()


def _mode(fields: dict[str, Any]) -> Mode:
    return Mode(
        fields["point"], fields["basis"], float(fields["log_density"]), bool(fields["converged"])
    )


def _pack(fields: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **fields)
    return buffer.getvalue()


def _unpack(packed: bytes) -> dict[str, Any]:
    return dict(np.load(io.BytesIO(packed), allow_pickle=False))
