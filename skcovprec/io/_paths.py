"""Opening local files safely: a file is replaced whole or not at all."""

import atexit
import errno
import os
import re
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp
from uuid import uuid4

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
# Side files whose ending is added to the whole name: statistics, overviews, masks, tables of
# classes, and the journals of a GeoPackage.
_APPENDED = (
    *(".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.aux.xml", ".msk.ovr"),
    *(".vat.dbf", ".vat.cpg", "-wal", "-shm", "-journal"),
)
# Side files whose ending replaces the extension, by the extension of the output.
_OF_TIFF = (".tfw", ".tifw", ".tiffw", ".wld", ".aux", ".rrd", ".prj")
_REPLACING = {
    ".tif": _OF_TIFF,
    ".tiff": _OF_TIFF,
    ".csv": (".csvt", ".prj"),
    **dict.fromkeys((".nc", ".nc4", ".gpkg"), ()),
}
# The files that may own one of these instead. Any other, such as .prj, may be any file's.
_OTHER_OWNERS = {".csvt": set(), **dict.fromkeys((".tfw", ".tifw", ".tiffw"), {".tif", ".tiff"})}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def is_store(path: Path) -> bool:
    """Whether a folder is one data set: Zarr, or an ArcInfo grid."""
    return is_zarr(path) or (path / "hdr.adf").is_file()


def readable(path: PathLike) -> Path:
    """The path of a local file with something in it, or of a folder that is one data set."""
    path = Path(path).expanduser()
    if path.is_dir() and not is_store(path):
        raise IsADirectoryError(f"{path} is a folder. Name a file in it.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty.")
    return path


def plain_name(path: Path, also_misread: str = "") -> Path:
    """The absolute path, or a link of a plain name to it if GDAL or netCDF would misread it.

    They take only names in UTF-8, and a backslash for a separator. `also_misread` are further
    characters that the caller's library gives a meaning.

    Side files are linked too, and the links last as the process does.
    """
    path, also_misread = path.resolve(), also_misread + "\\" * (os.sep == "/")
    if not re.search(f"[\ud800-\udfff{re.escape(also_misread)}]", str(path)):
        return path
    folder = Path(mkdtemp(prefix="skcovprec-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)

    def link_to(part: Path) -> Path:
        return folder / re.sub(r"[^\w.-]", "_", "file" + part.name.removeprefix(path.stem))

    for part in {path, *(p for p in path.parent.iterdir() if p.name.startswith(f"{path.stem}."))}:
        try:
            link_to(part).symlink_to(part, part.is_dir())
        except OSError:  # Windows lets few users make links.
            shutil.copyfile(part, link_to(part))
    return link_to(path)


def writable(path: PathLike) -> Path:
    """The file that writing to `path` would make or replace, through any links."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise PermissionError(f"Cannot write {path}: it or its folder is read-only.")
    return target


def incomplete_write() -> OSError:
    """The error of a library that failed to write and does not say why, for `atomic` to word."""
    return OSError(errno.EIO, "it could not be written whole, most likely as the disk is full")


def _side_files(path: Path) -> list[Path]:
    """The files beside `path` that GIS programs read as part of it."""
    suffix = path.suffix.lower()
    if suffix not in _REPLACING:
        return []
    own = {f"{path.name}{ending}".lower() for ending in _APPENDED}
    shared = {f"{path.stem}{ending}".lower() for ending in _REPLACING[suffix]}
    namesakes = [p for p in path.parent.iterdir() if p.name.startswith(f"{path.stem}.")]
    found = [p for p in namesakes if p.name.startswith(path.name) and p.name.lower() in own]
    # Such a file as map.prj may belong to map.shp, and is then no business of map.csv.
    rivals = {p.suffix.lower() for p in namesakes if p.stem == path.stem and p != path}
    rivals -= {*_REPLACING[suffix], *(p.suffix.lower() for p in found)}
    for side in namesakes if path.exists() else ():
        owners = _OTHER_OWNERS.get(side.suffix.lower(), rivals)
        if side.name.lower() in shared and not rivals & owners:
            found.append(side)
    return [side for side in found if side.is_file()]


@contextmanager
def _scratch_folder(target: Path) -> Iterator[Path]:
    """Not from `mkdtemp`: on Windows, files that are made in those stay their owner's alone."""
    (folder := target.with_name(f".skcovprec-{uuid4().hex[:8]}")).mkdir()
    try:
        if target.exists() and not target.stat().st_mode & stat.S_IROTH:  # Never on Windows.
            folder.chmod(folder.stat().st_mode & ~(stat.S_IRWXG | stat.S_IRWXO))
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same extension, which becomes `path` if the block succeeds.

    Files that the block leaves beside the scratch path, such as GDAL's .aux.xml, move with it.
    The side files of the output that it replaces are removed.
    """
    target, named = writable(path), Path(path).expanduser().absolute()
    with _scratch_folder(target) as folder:
        scratch = plain_name(folder) / f"output{named.suffix}"
        try:
            yield scratch
            written = list(scratch.parent.iterdir())
            for part in written:
                with part.open("r+b") as file:
                    os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            raise OSError(f"Cannot write {path}: {error.strerror}. It is as it was.") from None
        stale = {*_side_files(target), *_side_files(named)}
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
        for side in stale:
            side.unlink(missing_ok=True)
        for side in set(written) - {scratch}:
            ending = side.name.removeprefix(scratch.name)
            os.replace(side, f"{target}{ending}")
            if named.is_symlink():  # GDAL looks for side files beside the name that it is given.
                os.symlink(f"{target}{ending}", f"{named}{ending}")
