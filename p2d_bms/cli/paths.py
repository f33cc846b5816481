"""A check of the paths on a command line that every command shares."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from pathlib import Path

from p2d_bms.errors import InputError

_PATHS_AS_TEXT = ("log", "logs", "tables", "cell")
_URL = re.compile(r"([a-z][a-z0-9+.-]+):/", re.IGNORECASE)  # a `Path` keeps only one of the two slashes


def refuse_urls(arguments: Namespace) -> None:
    """Refuse an address such as s3://bucket/logs where a file or folder is meant."""
    for name, value in vars(arguments).items():
        for path in value if isinstance(value, list) else [value]:
            is_path = isinstance(path, Path) or (isinstance(path, str) and name in _PATHS_AS_TEXT)
            if is_path and (url := _URL.match(str(path))) and not os.path.isdir(url[0]):
                raise InputError(
                    f"{url[1]}://{str(path)[url.end() :].lstrip('/')} is a URL, and only files and folders are read "
                    "and written. Mount the store as a folder, or copy the files, and give that path"
                )
