"""Fetching the Free Spoken Digit Dataset (Zohar Jackson and contributors, CC BY-SA 4.0)."""

import hashlib
import http.client
import io
import os
import re
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

from robustasr.errors import InputError

FSDD_COMMIT = "26eb9aaf76e81b692f806f9140c2d2777410d7a1"
FSDD_URL = f"https://github.com/Jakobovski/free-spoken-digit-dataset/archive/{FSDD_COMMIT}.zip"
FSDD_DIGEST = "0fbe6612aaa20a80ef4371894a46e060038337a518fe3d4728cb7eee7caa013c"
_MAX_BYTES = 2**28
"""The largest archive that is accepted, in bytes."""


def content_digest(files: Mapping[str, bytes]) -> str:
    """Compute a SHA-256 of the files' names and contents.

    Unlike a digest of the archive, it stays the same if the files are packed anew.
    """
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(name.encode() + hashlib.sha256(files[name]).digest())
    return digest.hexdigest()


def fetch_fsdd() -> Path:
    """The corpus in the user's cache, downloaded and checked if it is not there yet.

    ROBUSTASR_CACHE moves the cache, and ROBUSTASR_FSDD_URL names a mirror of the archive.
    """
    from platformdirs import user_cache_path

    cache = Path(os.environ.get("ROBUSTASR_CACHE") or user_cache_path("robustasr"))
    target = cache / "fsdd"
    if target.is_dir():
        cached = {path.name: path.read_bytes() for path in target.glob("*.wav")}
        if content_digest(cached) != FSDD_DIGEST:
            raise InputError(f"{target}: the cached corpus has changed; delete it to fetch it anew")
        return target
    url = os.environ.get("ROBUSTASR_FSDD_URL", FSDD_URL)
    try:
        recordings = _download(url)
    except (
        OSError,
        ValueError,
        http.client.HTTPException,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{url}: the download failed: {error}") from error
    if content_digest(recordings) != FSDD_DIGEST:
        raise InputError(f"{url}: the recordings do not match the recorded digest")
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        staged = Path(scratch, "fsdd")
        staged.mkdir()
        for name, content in recordings.items():
            (staged / name).write_bytes(content)
        if not target.exists():  # Another process may have been faster.
            staged.rename(target)
    return target


def _download(url: str) -> dict[str, bytes]:
    with urllib.request.urlopen(url, timeout=60) as response:
        archive = zipfile.ZipFile(io.BytesIO(response.read(_MAX_BYTES)))
    pattern = re.compile(r"(?:^|/)recordings/\w+\.wav$")
    members = [member for member in archive.infolist() if pattern.search(member.filename)]
    if sum(member.file_size for member in members) > _MAX_BYTES:
        raise ValueError("the archive is far larger than the corpus")
    return {member.filename.rsplit("/", 1)[-1]: archive.read(member) for member in members}
