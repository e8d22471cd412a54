"""Reading and writing files by name, as pandas does, without ever harming an old one."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path

from pandas.io.common import get_handle

from ..exceptions import FormatError

Name = str | os.PathLike[str]


def _path(name: Name) -> Path:
    return Path(os.path.expanduser(os.fsdecode(name))).absolute()


def write_file(name: Name, content: bytes) -> None:
    """Write a file whole or not at all. A suffix such as .gz or .zip compresses it."""
    path = _path(name)
    if path.exists():
        # Opening it raises what writing would. A device or a pipe cannot be replaced.
        with open(path, "ab") as stream:
            if not path.is_file():
                stream.write(content)
                return
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {name}: there is no folder {target.parent}.")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".saestat") as folder:
        draft = Path(folder, path.name)
        with get_handle(draft, "wb", compression="infer", is_text=False) as handles:
            handles.handle.write(content)
        with open(draft, "ab") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def read_pickle(name: Name) -> bytes:
    """Return the content of a pickle. Files of format 1 are plain whatever their suffix."""
    path = _path(name)
    content = path.read_bytes()
    if content.startswith(b"\x80"):
        return content
    try:
        with get_handle(path, "rb", compression="infer", is_text=False) as handles:
            return bytes(handles.handle.read())
    except Exception as error:  # each decompressor has errors of its own
        raise FormatError(f"The file is damaged, or is not a saved result: {error}") from None
