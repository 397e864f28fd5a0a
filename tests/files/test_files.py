"""Matrix files as people save them."""

import bz2
import gzip
import lzma
import pickle
import tarfile
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
from safetensors.torch import save_file

from blarank_gpu._cli.files.matrices import read_matrix
from blarank_gpu._cli.files.tables import TableFormat

A = np.array([[1.5, -2, 3000.25], [4, 0.5, 6], [7, 8, -9.75], [0, 1, 2]])
FRAME = pd.DataFrame(A, columns=["größe", "b", "c"])
CSV = FRAME.to_csv(index=False, header=False)
MARKET = "%%MatrixMarket matrix coordinate real general\n"


def read(path, key=None, **table):
    notes = []
    matrix = read_matrix(path, key, TableFormat(**table), notes.append)
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, " / ".join(notes)


@pytest.fixture
def read_content(tmp_path):
    def write_and_read(content, **table):
        (tmp_path / "a.txt").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read(tmp_path / "a.txt", **table)

    return write_and_read


TABLES = {
    "plain": (CSV, ""),
    "tabs": (CSV.replace(",", "\t"), ""),
    "aligned": ("".join(f"  {a:<9}{b:9}{c:12}\n" for a, b, c in A), ""),
    "old Mac": (CSV.replace("\n", "\r"), ""),
    "gzip": (gzip.compress(CSV.encode()), ""),
    **{
        encoding: (FRAME.to_csv(index=False).encode(encoding), "header in row 1: größe")
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "German": (
        FRAME.to_csv(sep=";", decimal=",").replace("3000", "3.000"),
        "row labels in column 1",
    ),
    "French": (
        CSV.replace(",", ";").replace(".", ",").replace("3000", "3\u202f000").replace("-", "−"),
        "",
    ),
    "quoted commas": (FRAME.to_csv(index=False, decimal=","), "header"),
    "Excel hint": ("sep=|\n" + CSV.replace(",", "|"), "comment row"),
    "title": ("Sales, 2024\n\n" + FRAME.to_csv(index=False) + "\nSource: us\n", "title in row 1"),
    "comment": ("# a b c\n" + CSV, "comment row"),
    "empty rows": (CSV.replace("\n", "\n,,\n"), "4 empty row"),
    "trailing delimiter": (CSV.replace("\n", ",\n"), "empty column 4"),
    "pandas defaults": (pd.DataFrame(A).to_csv(), "row labels in column 1"),
    "pandas without index": (pd.DataFrame(A).to_csv(index=False), "header in row 1"),
    "shuffled index": (FRAME.set_axis([7, 2, 9, 4]).to_csv(), "row labels in column 1"),
    "index saved twice": (FRAME.to_csv(index_label="Unnamed: 0"), "row labels in column 1"),
    "R": (
        FRAME.set_axis([1, 2, 3, 4]).to_csv(sep=" ", index_label=False),
        "row labels in column 1",
    ),
    "labels": (
        FRAME.set_axis(["a, b", "c", "2024-01-31", "NA"]).to_csv(header=False),
        "row labels",
    ),
    "classes last": (FRAME.assign(kind=list("wxyz")).to_csv(index=False), "labels in column 4"),
    "total": (FRAME.set_axis(list("wxyz")).to_csv() + "Total,12.5,7.5,2998.5\n", "footer in row 6"),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(read_content, name):
    content, expected_note = TABLES[name]
    matrix, notes = read_content(content)
    np.testing.assert_array_equal(matrix, A)
    assert expected_note in notes if expected_note else not notes


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
        ("x\n1.5\n2", [[1.5], [2]]),
        ("7", [[7]]),
        (" (1+2j) (0-1j)", [[1 + 2j, -1j]]),
    ],
)
def test_small_tables(read_content, content, expected):
    np.testing.assert_array_equal(read_content(content)[0], expected)


@pytest.mark.parametrize(
    ("content", "place", "option", "expected"),
    [
        ("1,234;2\n3;4", "row 1, column 1", {"decimal": ","}, [[1.234, 2], [3, 4]]),
        ("1\t2\n3\t4.500", "row 2, column 2", {"decimal": ","}, [[1, 2], [3, 4500]]),
        ("city,2019,2020\nx,1,2", "row 1, column 2", {"header": True}, [[1, 2]]),
        ("2019,2020\n1,2", "row 1, column 1", {"header": False}, [[2019, 2020], [1, 2]]),
        ("0,1.5\n1,2.5\n2,3.5", "row 1, column 1", {"row_labels": True}, [[1.5], [2.5], [3.5]]),
    ],
)
def test_ambiguity_asks_for_an_option(read_content, content, place, option, expected):
    with pytest.raises(ValueError, match=f"{place}: .* pass --"):
        read_content(content)
    np.testing.assert_array_equal(read_content(content, **option)[0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n\n4,,6", "row 4, column 2: the cell is empty"),
        (",2,3\n4.5,5,6", "row 1, column 1: the cell is empty"),
        ("1,2,3\n4,5\n7,8,9", "row 2, column 3: the cell is empty"),
        ("1,2\n3,4,5\n6,7", "row 2, column 3: this row has 3 cells"),
        ("NA,NA\n1,2", "row 1, column 1: 'NA' is a missing"),
        ("1,2\n3,1e999", "row 2, column 2"),
        ("1,2\nx,y\n3,4", "row 2, column 1: 'x' is not a number"),
        ("$1,2\n$3,4", "row 1, column 1"),
        ("1,2\n3,1_0", "row 2, column 2"),
        ("1,5;2\n3;4.25", "row 2, column 2: .* decimal mark"),
        ("just words", "no rows of numbers"),
        (b"\x7fELF" + bytes(range(200)), "neither text"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "damaged"),
        (pickle.dumps(A), "pickle"),
        (MARKET + "2 2 1\n1 1 1,5\n", "line 3"),
        (MARKET + "2 2 1\n1 1 1 7\n", "line 3"),
        (MARKET + "2 2 2\n1 1 1\n", "declares 2 entries but holds 1"),
        (MARKET + "%\n2 2 1\n3 1 1\n", "Line 4.* out of bounds"),
    ],
)
def test_bad_text_names_the_cause(read_content, content, message):
    with pytest.raises(ValueError, match=message):
        read_content(content)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_matrix_market(read_content, compress):
    text = MARKET.replace("real", "integer") + "% größe\r2 2 2\r1 1 +1.5D+1\r2 2 1e-1"
    np.testing.assert_array_equal(read_content(compress(text.encode()))[0], np.diag([15, 0.1]))


def save_hdf5_mat(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if scipy.sparse.issparse(array):
                item = file.create_group(name)
                item.update({"data": array.data, "ir": array.indices, "jc": array.indptr})
                item.attrs["MATLAB_sparse"] = array.shape[0]
            else:
                item = file.create_dataset(name, data=array.T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


CONTAINERS = {
    "a.h5": save_hdf5,
    "a.pt": lambda path, arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path),
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": scipy.io.savemat,
    "hdf5.mat": save_hdf5_mat,
    "a.safetensors": lambda path, arrays: save_file(
        {k: torch.tensor(v) for k, v in arrays.items()}, path
    ),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(tmp_path, name):
    path = tmp_path / name
    CONTAINERS[name](path, {"weight": A, "bias": np.ones(3)})
    matrix, notes = read(path)
    np.testing.assert_array_equal(matrix, A)
    assert "'weight', the only matrix" in notes

    CONTAINERS[name](path, {"one": A, "two": 2 * A})
    np.testing.assert_array_equal(read(path, "two")[0], 2 * A)
    for key in (None, "three"):
        with pytest.raises(ValueError, match=r"--key: one \(4×3\), two \(4×3\)"):
            read(path, key)


def test_a_matlab_struct(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"name": "x", "data": {"A": A}, "rate": 3.0}})
    matrix, notes = read(tmp_path / "a.mat")
    np.testing.assert_array_equal(matrix, A)
    assert "'run.data.A'" in notes


def test_a_checkpoint_with_other_objects_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    torch.save({"A": torch.tensor(A), "trap": Trap()}, tmp_path / "a.pt")
    with pytest.raises(ValueError, match="never loaded"):
        read(tmp_path / "a.pt")
    assert not (tmp_path / "sprung").exists()


def test_packed_numbers_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["A"] = (4 * (A - 1)).astype(np.int16)
        file["A"].attrs.update(scale_factor=0.25, add_offset=1.0, _FillValue=-999)
    np.testing.assert_array_equal(read(tmp_path / "a.nc")[0], A)


def test_columns_of_an_array(tmp_path):
    np.save(tmp_path / "a.npy", A)
    np.testing.assert_array_equal(read(tmp_path / "a.npy", columns="-2")[0], A[:, ::2])


def test_sparse_and_narrow_arrays(tmp_path):
    sparse = scipy.sparse.csc_array(A)
    scipy.sparse.save_npz(tmp_path / "a.npz", sparse)
    scipy.io.savemat(tmp_path / "a.mat", {"A": sparse, "note": "words"})
    save_hdf5_mat(tmp_path / "b.mat", {"A": sparse})
    np.save(tmp_path / "a.npy", A.astype(">f4", order="F"))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read(path)[0], A)
    save_file({"A": torch.tensor(A).bfloat16()}, tmp_path / "a.safetensors")
    np.testing.assert_allclose(read(tmp_path / "a.safetensors")[0].astype(float), A, rtol=0.01)


def test_objects_and_wild_indices_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[print]]))
    np.savez(tmp_path / "a.npz", A=np.array([[print]]))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="never loaded"):
            read(path)
    np.savez(
        tmp_path / "a.npz", format="csr", shape=[1, 2], data=[1.0], indices=[99], indptr=[0, 1]
    )
    with pytest.raises(ValueError, match="ind"):
        read(tmp_path / "a.npz")


def test_a_header_beyond_memory_is_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    (tmp_path / "a.mtx").write_text(MARKET + f"{10**12} {10**12} 1\n1 1 1\n")
    (tmp_path / "b.mtx").write_text(MARKET + f"9 9 {10**14}\n1 1 1\n")
    (tmp_path / "c.mtx").write_text(MARKET.replace("coordinate", "array") + f"{10**7} {10**7}\n1\n")
    for path in tmp_path.iterdir():
        with pytest.raises(MemoryError, match=r"declared .* GB of memory"):
            read(path)


@pytest.mark.parametrize("kind", ["e4m3fn", "e4m3fnuz", "e5m2", "e5m2fnuz", "e8m0fnu"])
def test_float8(tmp_path, kind):
    weight = torch.tensor(A / 16 + 1).to(getattr(torch, f"float8_{kind}"))
    save_file({"bias": torch.ones(3), "weight": weight}, tmp_path / "a.safetensors")
    np.testing.assert_array_equal(read(tmp_path / "a.safetensors")[0], weight.float().numpy())


def test_formats_that_are_not_read_are_named(tmp_path):
    scipy.io.netcdf_file(tmp_path / "NetCDF-3", "w").close()
    FRAME.to_feather(tmp_path / "Feather")
    FRAME.to_stata(tmp_path / "Stata", version=118)
    with tarfile.open(tmp_path / "tar archive", "w:gz") as archive:
        archive.add(tmp_path / "Stata", "a.dta")
    packed = torch.zeros((2, 2), dtype=torch.uint8).view(torch.float4_e2m1fn_x2)
    save_file({"A": packed}, tmp_path / "F4")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}.*, which is not read"):
            read(path)
