"""Versioned files that are replaced atomically, and called damaged only when that is shown."""

from __future__ import annotations

import contextlib
import glob
import io
import os
import shutil
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from torchgad.legacy.migrations import migrated
from torchgad.storage.archive import Damaged, Foreign, vetted
from torchgad.storage.outline import check_outline

# Raise a kind's version whenever an earlier release could misread what is written, and add a
# migration.
VERSIONS = {
    "result": 2,
    "tagged result": 1,
    "search checkpoint": 2,
    "landscape checkpoint": 3,
    "pathway checkpoint": 2,
    "barrier checkpoint": 1,
}

# A partial file that has not grown for this many seconds was left by a killed writer. A younger
# one may belong to another process, such as a rank that saves the same result.
_ABANDONED = 600.0
_PREFIX = "torchgad "


def location(name: str, value: Any) -> Path:
    """An absolute path, so that a later change of the working folder does not move it."""
    if not isinstance(value, (str, os.PathLike)):
        raise TypeError(f"{name} must be a path, but was {value!r:.60}")
    if not os.fspath(value):
        raise ValueError(f"{name} must be a path, but was empty")
    return Path(os.path.realpath(os.path.expanduser(value)))


def writable_folder(name: str, folder: Path) -> Path:
    """Create the folder, and prove that it takes a file."""
    # Not with tempfile, which on Windows takes a refusal for a clash of names, and tries again.
    trial = folder / f".{uuid.uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            trial.write_bytes(b"0")
        finally:
            with contextlib.suppress(OSError):
                trial.unlink()
    except OSError as error:
        cause = "it is a file" if os.path.isfile(folder) else error.strerror
        raise ValueError(
            f"{name} must be writable, but nothing can be written in {folder}: {cause}"
        ) from error
    return folder


def writable_file(name: str, value: Any) -> Path:
    path = location(name, value)
    writable_folder(name, path.parent)
    try:
        if path.exists() and not path.is_file():
            found = "a folder" if path.is_dir() else "not a regular file"
            raise ValueError(f"{name} must name a file, but {path} is {found}")
    except OSError as error:
        raise ValueError(f"{name} must be writable, but {path}: {error.strerror}") from error
    return path


def write(path: Path, kind: str, contents: dict[str, Any]) -> None:
    """Replace the file, which holds its old or its new contents whenever the process dies."""
    buffer = io.BytesIO()
    torch.save({"format": _PREFIX + kind, "version": VERSIONS[kind], **contents}, buffer)
    # In UTF-8 a character takes up to 4 of the 255 bytes that a name may have.
    stem = f".{path.name[:50]}."
    for other in path.parent.glob(glob.escape(stem) + "[0-9a-f]" * 32):
        with contextlib.suppress(OSError):
            if time.time() - other.stat().st_mtime > _ABANDONED:
                other.unlink()
    partial = path.with_name(stem + uuid.uuid4().hex)
    try:
        with open(partial, "xb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # there may be no old file
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _contents(
    path: Path, kind: str, device: torch.device | str, other_kinds: Sequence[str]
) -> dict[str, Any]:
    archive = vetted(path.read_bytes())
    with intact(path, kind):
        contents = torch.load(archive, map_location=device, weights_only=True, mmap=False)
    found = contents.get("format") if isinstance(contents, dict) else None
    if not (isinstance(found, str) and found.startswith(_PREFIX)):
        raise Foreign("it is another sort of PyTorch file")
    if found not in [_PREFIX + accepted for accepted in (kind, *other_kinds)]:
        raise Foreign(f"it is a {found:.60}")
    kind = found.removeprefix(_PREFIX)
    version = contents.get("version")
    if type(version) is not int or version < 1:
        raise Damaged(f"its version is {version!r:.60}")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{path} has the newer format version {version}, and this release reads "
            f"a {kind} up to version {VERSIONS[kind]}. Upgrade torchgad"
        )
    check_outline(kind, contents)
    with intact(path, kind):
        return migrated(kind, contents, VERSIONS[kind])


def read(
    path: Path, kind: str, device: torch.device | str = "cpu", other_kinds: Sequence[str] = ()
) -> dict[str, Any]:
    """Return the contents of a file of `kind` or `other_kinds`, migrated to the current version.

    Any other file raises a `ValueError` that names it.
    """
    with report_file_errors(path, kind):
        return _contents(path, kind, device, other_kinds)


@contextlib.contextmanager
def report_file_errors(path: Path, kind: str) -> Iterator[None]:
    """Convert `Foreign` and `Damaged` to a `ValueError` that names the file."""
    try:
        yield
    except Foreign as error:
        raise ValueError(f"{path} is not a {_PREFIX}{kind}: {error}") from error
    except Damaged as error:
        anew = "" if kind == "result" else ", or delete it to start again"
        raise ValueError(
            f"the {kind} {path} is truncated or corrupt ({error}). "
            f"It is left untouched: restore it from a copy{anew}"
        ) from error


@contextlib.contextmanager
def intact(path: Path, kind: str) -> Iterator[None]:
    """Around the use of a file that has passed its checks. A failure keeps its type and words."""
    try:
        yield
    except Exception as error:
        if hasattr(error, "add_note") and not isinstance(error, Damaged):  # from Python 3.11
            error.add_note(
                f"This arose while loading the {kind} {path}. No fault was found in that file, "
                "and it is left untouched."
            )
        raise
