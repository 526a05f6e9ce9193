"""netCDF and HDF5 files, also on file systems that refuse the locks which HDF5 asks for."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from torchsperm.io.files import write_bytes

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")


def write_netcdf(path: Path, groups: Mapping[str, "xarray.Dataset"]) -> None:
    """Write each dataset into its group, where '/' is the root. HDF5 itself never touches the disk."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    encoded = io.BytesIO()
    with h5netcdf.File(encoded, "w") as file:
        for name, content in groups.items():
            content.dump_to_store(H5NetCDFStore(file if name == "/" else file.create_group(name)))
    write_bytes(path, encoded.getvalue())


def read_netcdf(path: Path) -> "xarray.DataTree":
    """The groups of a file that `write_netcdf` wrote. Close it after use."""
    import xarray

    return _locked_if_possible(lambda options: xarray.open_datatree(path, engine="h5netcdf", driver_kwds=options))


def open_hdf5(path: Path) -> Any:
    """A user's file as an `h5py.File`, for reading."""
    import h5py

    return _locked_if_possible(lambda options: h5py.File(path, "r", **options))


def _locked_if_possible(opened: Callable[[dict[str, Any]], T]) -> T:
    """The usual way comes first, since HDF5 refuses to hold one file open both with and without a lock."""
    try:
        return opened({})
    except BlockingIOError:  # another program is writing it
        raise
    except OSError:
        return opened({"locking": False})
