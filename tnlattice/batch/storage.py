"""The result on disk: a NetCDF file, and beside it the pieces finished since it was written.

Every write goes to a temporary name and is renamed, so a file is whole or absent.
"""

import io
import os
import threading
import tomllib
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import h5netcdf
import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from tnlattice._errors import InputError
from tnlattice.batch.records import DONE, LABELS, TEXTS, Columns, Piece, empty_columns
from tnlattice.batch.scanfile import ANGLES, Scan

FORMAT_VERSION = 3
_PROVENANCE = ("device", "versions")


def write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    temporary = path.with_name(f"{path.name}.tmp")
    try:
        with temporary.open("w+b") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # the rename must reach the disk too, where folders can be synced
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    # Built in memory, because HDF5 does not recover from a write that fails under it.
    # Older releases of xarray turn to NetCDF-3 when `to_netcdf` is given memory.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as netcdf:
        texts = {name: {"dtype": str} for name in TEXTS if name in dataset}
        dataset.dump_to_store(xr.backends.H5NetCDFStore(netcdf), encoding=texts)
    write_atomically(path, lambda file: file.write(content.getvalue()))


def is_flow(dataset: xr.Dataset) -> bool:
    return dataset.attrs.get("kind") == "flow"


def check_flow_file(path: Path) -> None:
    """A flow may replace an earlier one, but not the work of a scan."""
    if path.exists() and not is_flow(_load(path)):
        raise InputError(f"{path} holds the results of a scan: choose another output")


def _parts_folder(path: Path) -> Path:
    return path.with_name(f"{path.name}.parts")


def _empty_dataset(scan: Scan) -> xr.Dataset:
    coordinates: dict[str, tuple] = {"level": ("level", np.arange(scan.options.levels))}
    for name, values in scan.axes.items():
        units = {"units": "radian"} if name in ANGLES else {}
        if np.iscomplexobj(values):  # NetCDF has no complex numbers
            coordinates[name] = (name, np.arange(len(values)))
            coordinates[f"{name}_real"] = (name, values.real, units)
            coordinates[f"{name}_imag"] = (name, values.imag, units)
        else:
            coordinates[name] = (name, values, units)
    variables = {
        name: (
            (*scan.axes, "level")[: len(scan.axes) + column.ndim - 1],
            column.reshape(scan.shape + column.shape[1:]),
        )
        for name, column in empty_columns(scan.options, scan.points).items()
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "model": scan.options.model,
        "fusion": scan.options.fusion,
        "scan": scan.text,
        "fingerprint": scan.fingerprint,
    }
    dataset = xr.Dataset(variables, coordinates, attributes | dict.fromkeys(_PROVENANCE, ""))
    dataset["status"].attrs = {
        "flag_values": np.arange(3, dtype=np.int8),
        "flag_meanings": "pending done failed",
    }
    return dataset


def _added_in_format_2(old: Columns) -> Columns:
    """Format 1 knew one solver, and stored no errors."""
    return {
        "gap_errors": np.full(old["energies"].shape, np.nan),
        "solver": np.where(old["status"] == DONE, "krylov", "").astype(object),
    }


def _added_in_format_3(old: Iterable[str]) -> dict[str, str]:
    """The derivatives of the scaled gaps, each with that of the energies, which has its shape."""
    return {x.replace("_energies_", "_scaled_gaps_"): x for x in old if "_energies_d_" in x}


def _is_periodic(dataset: xr.Dataset) -> bool:
    try:
        return tomllib.loads(dataset.attrs.get("scan", "")).get("periodic") is True
    except tomllib.TOMLDecodeError:
        return False


def _load(path: Path) -> xr.Dataset:
    try:
        # From memory, so that HDF5 takes no lock of its own, which another program may hold.
        dataset = xr.load_dataset(io.BytesIO(path.read_bytes()), engine="h5netcdf")
        if is_flow(dataset):
            return dataset.drop_encoding()
        version = int(dataset.attrs["format_version"])
        dataset["reason"], _ = dataset["reason"].astype(object), dataset.attrs["fingerprint"]
    except FileNotFoundError:
        raise InputError(
            f"there is no file {path}: check the path, or run the scan first"
        ) from None
    except PermissionError:
        raise InputError(f"you may not read {path}: change its permissions") from None
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{path} is not a readable tnlattice result: choose another file"
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer tnlattice: upgrade to open it"
        )
    if version == 1:
        added = _added_in_format_2({x: dataset[x].values for x in ("energies", "status")})
        dataset["gap_errors"] = dataset["energies"].dims, added["gap_errors"]
        dataset["solver"] = dataset["status"].dims, added["solver"]
    if version < 3:
        for name, like in _added_in_format_3(map(str, dataset)).items():
            dataset[name] = xr.full_like(dataset[like], np.nan)
    if _is_periodic(dataset):
        for name in (x for x in LABELS if x not in dataset):
            unknown = np.full(dataset["energies"].shape, LABELS[name])
            dataset[name] = dataset["energies"].dims, unknown
    dataset["solver"] = dataset["solver"].astype(object)
    return dataset.drop_encoding()


def _absorb(dataset: xr.Dataset, piece: Piece) -> None:
    status = dataset["status"].values
    new = status.ravel()[piece.points] != DONE
    where = np.unravel_index(piece.points[new], status.shape)
    for name, column in piece.columns.items():
        dataset[name].values[where] = column[new]
    for name in _PROVENANCE:
        known = {*dataset.attrs[name].split("; "), getattr(piece, name)} - {""}
        dataset.attrs[name] = "; ".join(sorted(known))


def _absorb_parts(dataset: xr.Dataset, path: Path) -> None:
    for part in sorted(_parts_folder(path).glob("*.npz")):
        try:
            with part.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            continue  # damaged, or just folded in by a run: its points stay pending
        if str(arrays.pop("fingerprint", "")) != dataset.attrs["fingerprint"]:
            raise InputError(
                f"{part.parent} holds the work of another scan: move it away, or choose another "
                "output"
            )
        arrays = _added_in_format_2(arrays) | arrays
        labels = [str(arrays.pop(name)) for name in _PROVENANCE]
        _absorb(dataset, Piece(arrays.pop("points"), arrays, *labels))


def open_scan(path: str | os.PathLike[str]) -> xr.Dataset:
    """A stored result, with the finished points of a run that is under way or was cut short."""
    resolved = Path(path).resolve()
    dataset = _load(resolved)
    if not is_flow(dataset):
        _absorb_parts(dataset, resolved)
    return dataset


def stored_so_far(path: Path, scan: Scan) -> xr.Dataset:
    dataset = _load(path) if path.exists() else _empty_dataset(scan)
    if dataset.attrs.get("fingerprint") != scan.fingerprint:
        raise InputError(
            f"{path} holds the results of another scan: choose another output, or delete it"
        )
    _absorb_parts(dataset, path)
    return dataset.assign_attrs(format_version=FORMAT_VERSION)


class Store:
    """The results of one scan, held by the one run that may write them."""

    def __init__(self, path: Path, scan: Scan) -> None:
        self.path, self.dataset = path, stored_so_far(path, scan)
        self._writing = threading.Lock()  # Ctrl-C consolidates from another thread
        if not path.exists():
            write_netcdf(self.dataset, self.path)

    def add(self, piece: Piece) -> None:
        labels = {
            "fingerprint": self.dataset.attrs["fingerprint"],
            "device": piece.device,
            "versions": piece.versions,
        }
        arrays: dict = (
            piece.columns
            | labels
            | {"points": piece.points}
            | {name: piece.columns[name].astype(str) for name in TEXTS}
        )
        folder = _parts_folder(self.path)
        # A retry has other points or none that were done, so it overwrites no finished work.
        name = f"{piece.points[0]}-{len(piece.points)}.npz"
        with self._writing:
            folder.mkdir(exist_ok=True)
            write_atomically(folder / name, lambda file: np.savez(file, **arrays))
            _absorb(self.dataset, piece)

    def consolidate(self) -> None:
        """Fold the pieces into the NetCDF file. They go only once it is safely written."""
        folder = _parts_folder(self.path)
        with self._writing:
            if not folder.is_dir():
                return
            _absorb_parts(self.dataset, self.path)
            write_netcdf(self.dataset, self.path)
            for part in [*folder.glob("*.npz"), *folder.glob("*.npz.tmp")]:
                part.unlink()
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def exclusive_store(path: Path, scan: Scan) -> Iterator[Store]:
    """The lock is the operating system's, so it ends with the process, however that ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path.with_name(f"{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        if not Path(lock.lock_file).exists():
            raise InputError(f"cannot write in {path.parent}: choose another folder") from None
        raise InputError(
            f"another run is writing {path}: wait for it, or choose another output"
        ) from None
    try:
        yield Store(path, scan)
    finally:
        lock.release()
