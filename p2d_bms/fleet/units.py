"""From a command's files, folders and patterns to its units of work: a log each, or a vehicle each."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from p2d_bms.errors import InputError
from p2d_bms.fleet.ledger import digest
from p2d_bms.logs.formats.archives import NO_LOG
from p2d_bms.storage.recordings import segments

# Matches our own results, configuration and drafts, which are not logs.
_OURS = re.compile(r"\.estimates\.(csv|parquet)$|^_|\.(toml|dbc|partial|part|tmp)$", re.IGNORECASE)
# In the name of a folder of results, pandas and DuckDB take key=value for a column, and pandas passes over one that
# begins with an underscore or a dot. The last branch keeps the encoded names apart from those that look like them.
_MISREAD = re.compile(r"=|^[_.]|%(?=3D|5F|2E|25)")


class Unit(NamedTuple):
    name: str  # unique, and usable as a relative path
    logs: list[str]
    folder: str = ""  # of a vehicle's logs, as an absolute path


def is_many(given: str) -> bool:
    """Whether it is a pattern, or a folder other than a daemon's recording."""
    if os.path.exists(given):
        return os.path.isdir(given) and not segments(Path(given))
    return glob.escape(given) != given


def _within(folder: str, skipped: set[str]) -> Iterator[str]:
    for parent, folders, files in os.walk(folder, onerror=_refuse, followlinks=True):
        skipped.add(os.path.realpath(parent))  # a link may lead back to it
        paths = {name: os.path.realpath(os.path.join(parent, name)) for name in folders}
        folders[:] = sorted(name for name, path in paths.items() if name[0] != "." and path not in skipped)
        if segments(Path(parent)):
            yield parent
        else:
            yield from (os.path.join(parent, name) for name in sorted(files) if _may_be_a_log(name))


def _refuse(error: OSError) -> None:
    raise InputError(f"cannot read the folder {error.filename}: {error.strerror}")


def _may_be_a_log(name: str) -> bool:
    return not (NO_LOG.search(name) or _OURS.search(name))


def _expanded(given: str, outputs: Sequence[Path]) -> list[str]:
    if not is_many(given):
        return [given]
    skipped = {os.path.realpath(path) for path in outputs}
    found: list[str] = []
    for path in [given] if os.path.exists(given) else sorted(glob.glob(given, recursive=True)):
        if os.path.isdir(path) and os.path.realpath(path) not in skipped:
            found += _within(path, skipped)
        elif os.path.isfile(path) and _may_be_a_log(os.path.basename(path)):
            found.append(path)
    if not found:
        raise InputError(f"no log is in '{given}'" if os.path.exists(given) else f"no log matches '{given}'")
    return list(dict.fromkeys(found))


def _names(paths: Sequence[str]) -> list[str]:
    """Name each path by its last part. If two share that, name all by their paths below their common folder."""
    whole = [os.path.abspath(path) for path in paths]
    names = [os.path.basename(path) for path in whole]
    common = os.path.commonpath([os.path.dirname(path) for path in whole])
    return names if len(set(names)) == len(names) else [os.path.relpath(path, common) for path in whole]


def find_units(given: Sequence[str], by_folder: bool, outputs: Sequence[Path]) -> list[Unit]:
    """Expand files, folders and patterns into units of work, leaving out the folders in `outputs`."""
    if not by_folder and not any(map(is_many, given)):
        counts = Counter(names := [Path(path).name for path in given])
        pairs = enumerate(zip(names, given, strict=True), 1)
        return [Unit(name if counts[name] == 1 else f"{place}-{name}", [path]) for place, (name, path) in pairs]
    paths = list({os.path.abspath(path): path for x in given for path in _expanded(x, outputs)}.values())
    if not by_folder:
        return [Unit(name, [path]) for name, path in zip(_names(paths), paths, strict=True)]
    folders = defaultdict(list)
    for path in paths:
        folders[os.path.dirname(os.path.abspath(path))].append(path)
    return [Unit(name, folders[folder], folder) for name, folder in zip(_names(list(folders)), folders, strict=True)]


def as_known(vehicles: Sequence[Unit], given: Sequence[str], known: Mapping[str, str]) -> list[Unit]:
    """Apply what earlier runs knew, which is the name of each vehicle's folder.

    A vehicle keeps its name, and so its history, when a namesake comes or goes. It also stays in the fleet while its
    folder is empty.
    """
    tops, folders = [os.path.abspath(x) for x in given if os.path.isdir(x)], {x.folder for x in vehicles}
    emptied = [
        Unit(name, [], folder)
        for folder, name in known.items()
        if folder not in folders and os.path.isdir(folder) and any(map(Path(folder).is_relative_to, tops))
    ]
    taken = {known[x.folder] for x in (*vehicles, *emptied) if x.folder in known}

    def name_of(vehicle: Unit) -> str:
        if vehicle.folder in known:
            return known[vehicle.folder]
        parts = Path(vehicle.folder).parts
        longer = [os.path.join(*parts[-count:]) for count in range(2, len(parts))]
        name = next((x for x in (vehicle.name, *longer) if x not in taken), None) or digest(vehicle.folder)
        taken.add(name)
        return name

    return [vehicle._replace(name=name_of(vehicle)) for vehicle in vehicles] + emptied


def results_folder(out: Path, relative: Path) -> Path:
    """Return the folder below `out` for the results of this one, with percent-encoding where its name would mislead."""
    return out.joinpath(*(_MISREAD.sub(lambda match: f"%{ord(match[0]):02X}", part) for part in relative.parts))


def move_results(paths: Sequence[Path], folder: Path) -> None:
    """Move results to the folder with the encoded name, from where a release without such names wrote them."""
    for path in paths:
        folder.mkdir(parents=True, exist_ok=True)
        if (folder / path.name).exists():
            path.unlink()
        else:
            path.replace(folder / path.name)
        with suppress(OSError):
            os.removedirs(path.parent)
