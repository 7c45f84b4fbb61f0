"""Read and write users' files. Every file that the package saves goes through `write_file`."""

import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import IO, Any

from survey_ee.saving.pickling import PROTOCOL, loads

FileOrPath = str | os.PathLike[str] | IO[bytes]


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write all of ``content``, or leave an earlier file as it was.

    The content goes to a temporary file in the same folder, which then replaces the earlier one and has
    its permissions. A symbolic link is followed, and ``~`` is the home folder.
    """
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced, and a folder raises
        path.write_bytes(content)
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: there is no folder {target.parent}. Create it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot save {path}: the file or its folder is read-only.")
    temporary = target.with_name(f".survey_ee-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():  # before the content, which may be confidential
                shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_pickle(value: object, fname: FileOrPath) -> None:
    content = pickle.dumps(value, PROTOCOL)
    if isinstance(fname, str | os.PathLike):
        write_file(fname, content)
    else:
        fname.write(content)


def read_pickle(fname: FileOrPath) -> Any:
    if not isinstance(fname, str | os.PathLike):
        return pickle.load(fname)
    return loads(Path(fname).expanduser().read_bytes())
