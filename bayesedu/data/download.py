"""Finds a public data set's source files, and caches the tables parsed from them."""

import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pooch

from bayesedu.errors import BayesEduError, DataError
from bayesedu.tools.files import replacing
from bayesedu.tools.progress import stage

_RETRIES = 3


class SourceFile(NamedTuple):
    """A file at a fixed commit of a public repository."""

    folder: str
    name: str
    base_url: str
    sha256: str


def cache_folder() -> Path:
    """Where downloads and parsed tables are kept: `BAYESEDU_CACHE`, or the user's cache."""
    return Path(os.environ.get("BAYESEDU_CACHE") or pooch.os_cache("bayesedu"))


def fetch(source: SourceFile) -> Path:
    """Return the file's path: under `BAYESEDU_DATA` if that is set, or else downloaded once."""
    url = source.base_url + source.name
    if root := os.environ.get("BAYESEDU_DATA"):
        path = Path(root) / source.folder / source.name
        if not path.is_file():
            raise DataError(f"BAYESEDU_DATA is set, but {path} does not exist. Save {url} there.")
        if hashlib.sha256(path.read_bytes()).hexdigest() != source.sha256:
            raise DataError(f"{path} is not the expected file (its checksum differs). Get {url}.")
        return path
    folder = cache_folder() / source.folder
    registry = {source.name: f"sha256:{source.sha256}"}
    store = pooch.Pooch(folder, "", registry, {source.name: url}, retry_if_failed=_RETRIES)
    try:
        return Path(store.fetch(source.name))
    except (OSError, ValueError) as error:
        raise BayesEduError(
            f"Could not download {url} ({type(error).__name__}). Save that file as "
            f"{folder / source.name}, or set BAYESEDU_DATA to a folder that holds it as "
            f"{source.folder}/{source.name}."
        ) from None


def parsed(source: SourceFile, parse: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    """Return the table that `parse` makes of the whole file, cached after the first time."""
    cached = cache_folder() / source.folder / f"{source.name}.{source.sha256[:12]}.parquet"
    if not cached.is_file():
        path = fetch(source)
        with stage(f"Reading {source.name} (once only)"), replacing(cached) as partial:
            parse(path).to_parquet(partial)
    return pd.read_parquet(cached)


def read_r_table(path: Path) -> pd.DataFrame:
    """Read the one data frame in an R data file."""
    import rdata

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        warnings.filterwarnings("ignore", "Unknown encoding")  # These files' text is ASCII.
        (table,) = rdata.read_rda(path).values()
    return table.rename(columns=str).reset_index(drop=True)
