"""NetCDF's conventions, and HDF5's sparse groups and links."""

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.sparse

import blarank_gpu as bg
from blarank_gpu._cli.files import hdf5
from blarank_gpu._cli.files.matrices import read_matrix
from blarank_gpu._cli.files.tables import TableFormat

A = np.array([[1.0, 0, 3], [4, 5, 0], [0, 8, 9], [0, 0, 2]])
BYTES = np.array([[200, 100], [100, 255]], np.uint8)
UNSIGNED = {"_Unsigned": "true"}


def read(path, key=None, notes=None):
    return read_matrix(path, key, TableFormat(), print if notes is None else notes.append)


def save(path, flavour, stored, attributes, rows=None):
    """Write the stored numbers as they are. Any further ``rows`` stay unwritten."""
    if flavour == "HDF5":
        with h5py.File(path, "w") as file:
            file["A"] = stored
            file["A"].attrs.update(attributes)
        return path
    with netCDF4.Dataset(path, "w", format=flavour) as file:
        file.createDimension("y", rows or len(stored))
        file.createDimension("x", stored.shape[1])
        fill = attributes.get("_FillValue")
        variable = file.createVariable("A", stored.dtype, ("y", "x"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[: len(stored)] = stored
        variable.setncatts({k: v for k, v in attributes.items() if k != "_FillValue"})
    return path


@pytest.fixture(params=["loaded", "streamed"])
def size(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(hdf5, "_MOST_BYTES_LOADED", 0)


FLAVOURS = pytest.mark.parametrize("flavour", ["NETCDF4", "NETCDF4_CLASSIC", "HDF5"])
COMPLETE = {
    "unsigned": (BYTES.view("i1"), UNSIGNED, BYTES),
    "unsigned and scaled": (BYTES.view("i1"), UNSIGNED | {"scale_factor": 0.5}, BYTES / 2),
    "unsigned range": (BYTES.view("i1"), UNSIGNED | {"valid_range": np.int8([0, -1])}, BYTES),
    "wider range": (BYTES.view("i1"), UNSIGNED | {"valid_range": np.int16([0, 255])}, BYTES),
    "integer scale": (BYTES.view("i1"), UNSIGNED | {"scale_factor": np.int8(9)}, 9.0 * BYTES),
    "range of the unpacked values": (
        BYTES.view("i1"),
        UNSIGNED | {"add_offset": 1e3, "valid_range": [1100.2, 1255.0]},
        BYTES + 1e3,
    ),
}
MISSING = {
    "fill": (A, {"_FillValue": 8.0}, "_FillValue"),
    "NaN": (np.where(A == 8, np.nan, A), {"_FillValue": np.nan}, "_FillValue"),
    "several marks": (A, {"missing_value": [-1.0, 8.0]}, "missing_value"),
    "double mark": (np.float32(A / 10), {"missing_value": 0.8}, "missing_value"),
    "mark as text": (A, {"missing_value": "8"}, "missing_value"),
    "unsigned fill": (BYTES.view("i1"), UNSIGNED | {"_FillValue": np.int8(-1)}, "_FillValue"),
    "range": (A, {"valid_range": [0.0, 8.0]}, "valid_range"),
    "double range": (np.float32(A), {"valid_range": [0, 8.1]}, "valid_range"),
    "packed range": (np.int16(A), {"scale_factor": 0.5, "valid_max": np.int16(8)}, "valid_max"),
    "minimum": (A, {"valid_min": 1.0}, "valid_min"),
}


@FLAVOURS
@pytest.mark.parametrize("name", COMPLETE)
def test_stored_numbers_are_decoded(tmp_path, size, flavour, name):
    stored, attributes, expected = COMPLETE[name]
    np.testing.assert_array_equal(read(save(tmp_path / "a", flavour, stored, attributes)), expected)


@FLAVOURS
@pytest.mark.parametrize("name", MISSING)
def test_missing_values_are_refused_with_their_cause(tmp_path, size, flavour, name):
    stored, attributes, cause = MISSING[name]
    with pytest.raises(ValueError, match=f"missing values, .* its {cause}"):
        read(save(tmp_path / "a", flavour, stored, attributes))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "u2", "i4", "i8", "u8"])
def test_default_fills_are_missing_in_netcdf_alone(tmp_path, dtype):
    with pytest.raises(ValueError, match="missing values, never written"):
        read(save(tmp_path / "a", "NETCDF4", A.astype(dtype), {}, rows=5))
    stored = np.full((2, 2), netCDF4.default_fillvals[dtype], dtype)
    for index, attributes in enumerate([{}, {"missing_value": 7}]):
        path = save(tmp_path / f"{index}.h5", "HDF5", stored, attributes)
        np.testing.assert_array_equal(read(path), stored)
    np.testing.assert_array_equal(read(save(tmp_path / "b", "NETCDF4", BYTES, {})), BYTES)


@pytest.mark.parametrize("is_old", [False, True])
def test_records_that_only_another_variable_has(tmp_path, is_old):
    with netCDF4.Dataset(tmp_path / "a", "w") as file:
        file.createDimension("time", None)
        file.createDimension("x", 3)
        group = file.createGroup("run")
        group.createVariable("whole", "f8", ("time", "x"))[:] = A
        group.createVariable("short", "i2", ("time", "x"))[:3] = A[:3]
    if is_old:
        with h5py.File(tmp_path / "a", "r+") as file:
            del file.attrs["_NCProperties"]
            for name in ("_Netcdf4Dimid", "_Netcdf4Coordinates"):
                file["run/short"].attrs.pop(name, None)
    np.testing.assert_array_equal(read(tmp_path / "a", "run/whole"), A)
    with pytest.raises(ValueError, match="never written"):
        read(tmp_path / "a", "run/short")


@FLAVOURS
def test_a_large_packed_matrix_is_streamed(tmp_path, monkeypatch, flavour):
    monkeypatch.setattr(hdf5, "_MOST_BYTES_LOADED", 1000)
    stored = np.tile(np.int16(A), (100, 2))
    matrix = read(save(tmp_path / "a", flavour, stored, {"scale_factor": 0.5, "add_offset": 1.0}))
    monkeypatch.setattr(type(matrix), "__array__", lambda *_, **__: pytest.fail("loaded whole"))
    expected = np.linalg.svd(stored / 2 + 1, compute_uv=False)[:2]
    np.testing.assert_allclose(bg.svd(matrix, rank=2, max_memory=2e4).S, expected)


def save_sparse(group, matrix, attributes, **datasets):
    group.update({"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr})
    group.update(datasets)
    group.attrs.update(attributes)


@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize("place", ["/", "deep/X"])
def test_sparse_groups(tmp_path, kind, place):
    layouts = [
        (A, {"shape": A.shape}, {}),
        (A.T, {"title": "counts"}, {"shape": A.T.shape}),
        (A[:3], {"h5sparse_shape": (3, 3), "h5sparse_format": kind}, {}),
        (A[:3], {"shape": (3, 3), "encoding-type": np.bytes_(f"{kind}_matrix")}, {}),
        (A[:3], {}, {"shape": (3, 3), "format": kind}),
    ]
    for index, (dense, attributes, datasets) in enumerate(layouts):
        with h5py.File(tmp_path / f"{index}.h5", "w") as file:
            matrix = scipy.sparse.coo_array(dense).asformat(kind)
            save_sparse(file.require_group(place), matrix, attributes, **datasets)
        notes = []
        np.testing.assert_array_equal(read(tmp_path / f"{index}.h5", None, notes).toarray(), dense)
        assert not notes


def test_the_orientation_of_a_sparse_group_is_never_guessed_in_silence(tmp_path):
    square = scipy.sparse.csc_array(A[:3])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        save_sparse(file.create_group("bare"), square, {"shape": (3, 3)})
        save_sparse(file.create_group("cells"), square, {}, shape=(3, 3), barcodes=[b"A"] * 3)
        save_sparse(file.create_group("wrong"), square, {"shape": (4, 3), "format": "csr"})
    notes = []
    np.testing.assert_array_equal(read(tmp_path / "a.h5", "cells", notes).toarray(), A[:3])
    assert not notes
    np.testing.assert_array_equal(read(tmp_path / "a.h5", "bare", notes).toarray(), A[:3].T)
    assert "transpose" in notes[0]
    with pytest.raises(ValueError, match="does not fit a 4×3 CSR"):
        read(tmp_path / "a.h5", "wrong")


def test_links(tmp_path):
    save(tmp_path / "other.nc", "NETCDF4", np.int16(2 * A), {"scale_factor": 0.5})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data/A"] = A
        file["hard"], file["data/loop"] = file["data/A"], file["data"]
        file["soft"], file["folder"] = h5py.SoftLink("/data/A"), h5py.SoftLink("/data")
        file["outer"] = h5py.ExternalLink("other.nc", "/A")
        file["broken"], file["self"] = h5py.ExternalLink("gone.h5", "/A"), h5py.SoftLink("/self")
    for key in (None, "hard", "/soft", "folder/A", "data/loop/loop/A", "outer"):
        np.testing.assert_array_equal(read(tmp_path / "a.h5", key), A)
    for key, message in [("broken", "/A in gone.h5"), ("self", "link to"), ("soft/x", "no array")]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "a.h5", key)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["all"] = h5py.ExternalLink("other.nc", "/")
    np.testing.assert_array_equal(read(tmp_path / "b.h5"), A)
