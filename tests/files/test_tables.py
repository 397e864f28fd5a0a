"""Tables with doubtful columns and cells, in every container, and random ones."""

import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from blarank_gpu._cli.files.matrices import read_matrix
from blarank_gpu._cli.files.tables import TableFormat, delimited

A = np.random.default_rng(0).standard_normal((12, 3)).round(5)
FRAME = pd.DataFrame(A, columns=list("abc"))
STEPS = np.arange(12)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, key=None, **table):
        path, notes = tmp_path / "table", []
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_matrix(path, key, TableFormat(**table), notes.append), " / ".join(notes)

    return write_and_read


def beside(**columns):
    return pd.concat([pd.DataFrame(columns), FRAME], axis=1)


def as_csv(frame):
    return frame.to_csv(index=False)


def as_workbook(frame):
    frame.to_excel(file := io.BytesIO(), index=False)
    return file.getvalue()


def as_zip(frame):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("data/table.csv", as_csv(frame))
        archive.writestr("README.txt", "About the data")
        archive.writestr("__MACOSX/data/._table.csv", "\0")
    return file.getvalue()


CONTAINERS = [as_csv, as_workbook, as_zip, pd.DataFrame.to_parquet]
LABELLED = {
    "id": beside(id=1001 + STEPS),
    "timestamp": beside(timestamp=1.6e9 + 0.5 * STEPS),
    "dates": beside(when=20200101 + STEPS),
    "real dates": beside(when=pd.date_range("2020-01-01", periods=12)),
    "time": beside(**{"time (s)": STEPS / 10}),
    "an id at the end": FRAME.assign(user_id=STEPS[::-1] % 5),
    "words, then an id": beside(city=list("uvwxyz") * 2, ID=STEPS * 7 % 12),
}


@pytest.mark.parametrize("save", CONTAINERS)
@pytest.mark.parametrize("name", LABELLED)
def test_labels_that_are_numbers_are_skipped_with_a_note(read, save, name):
    matrix, notes = read(save(LABELLED[name]))
    np.testing.assert_array_equal(matrix, A)
    assert "--columns" in notes


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
@pytest.mark.parametrize("columns", [list("abc"), ["0", "1", "2"]])
def test_an_index_of_two_levels(read, save, columns):
    index = pd.MultiIndex.from_product([[3, 5, 8], range(4)])
    np.testing.assert_array_equal(read(save(pd.DataFrame(A, index, columns)))[0], A)


@pytest.mark.parametrize(
    ("content", "flag", "option"),
    [
        (as_csv(beside(k=1001 + 3 * STEPS)), "--columns=-1 ", {"columns": "-1"}),
        (as_csv(beside(g=STEPS // 4, k=STEPS % 4)), "--columns=-1,-2 ", {"columns": "-g,-k"}),
        (as_csv(beside(g=list("xxxxyyyyzzzz"), k=STEPS % 4)), "--columns=-2 ", {"columns": "-2"}),
        (FRAME.to_csv(index=False, header=[400.5, 410.0, 420.5]), "--header", {"header": True}),
        (
            FRAME.set_axis(list("uvwxyz") * 2).to_csv(header=[0, 6, 24], index_label="gene"),
            "--header",
            {"header": True},
        ),
        (as_csv(FRAME.assign(w="5.3 kg")), "column 4: '5.3 kg'.*--columns=-4", {"columns": "1-3"}),
        (as_csv(FRAME.assign(w="$5")), "column 4: .*--columns=-4", {"columns": "a,B,3"}),
    ],
    ids=["rising", "two levels", "within groups", "wavelengths", "hours", "unit", "currency"],
)
def test_doubt_names_the_flag_that_settles_it(read, content, flag, option):
    with pytest.raises(ValueError, match=flag):
        read(content)
    np.testing.assert_array_equal(read(content, **option)[0], A)


@pytest.mark.parametrize("save", CONTAINERS)
def test_columns(read, save):
    content = save(beside(id=STEPS).assign(flag=STEPS % 2 == 0))
    np.testing.assert_array_equal(read(content)[0], np.c_[A, STEPS % 2 == 0])
    np.testing.assert_array_equal(read(content, columns="c,1")[0], np.c_[A[:, 2], STEPS])
    np.testing.assert_array_equal(read(content, columns="2-,-flag")[0], A)
    with pytest.raises(ValueError, match="no column 'd'; there are 5: id, a, b, c, flag"):
        read(content, columns="d")


@pytest.mark.parametrize("save", CONTAINERS)
def test_a_hole_is_named(read, save):
    with pytest.raises(ValueError, match=r"row [34], column 2.*--columns=-2"):
        read(save(FRAME.mask(A[2, 1] == A)))


@pytest.mark.parametrize("top", [list("xxy"), [10, 10, 20]])
@pytest.mark.parametrize("index", [STEPS, list("uvwxyz") * 2])
def test_a_header_of_two_levels(read, top, index):
    frame = pd.DataFrame(A, index, pd.MultiIndex.from_arrays([top, [1, 2, 1]]))
    np.testing.assert_array_equal(read(frame.to_csv())[0], A)


@pytest.mark.parametrize(
    ("save", "module", "extra"),
    [
        (as_workbook, "python_calamine", "excel"),
        (pd.DataFrame.to_parquet, "pyarrow.parquet", "parquet"),
    ],
)
def test_a_missing_library_names_its_extra(read, monkeypatch, save, module, extra):
    content = save(FRAME)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"blarank-gpu\[{extra}\]"):
        read(content)


def test_a_row_of_units_can_be_skipped(read):
    content = as_csv(FRAME).replace("\n", "\n-,1/s,1\n", 1)
    with pytest.raises(ValueError, match="--skip-rows 2"):
        read(content)
    np.testing.assert_array_equal(read(content, skip_rows=2)[0], A)


@pytest.mark.parametrize(
    "matrix",
    [
        np.arange(60).reshape(12, 5),
        np.vander(np.linspace(1, 2, 9)),
        1 / (STEPS[:, None] + STEPS + 1),
        np.tri(10),
        20200101 + np.arange(27).reshape(9, 3),
    ],
    ids=["counting", "Vandermonde", "Hilbert", "triangle", "like dates"],
)
def test_a_structured_matrix_is_read_whole(read, matrix):
    np.savetxt(text := io.StringIO(), matrix, "%.17g", ",")
    np.testing.assert_array_equal(read(text.getvalue())[0], matrix)


def test_only_a_total_that_adds_up_is_skipped(read):
    np.testing.assert_array_equal(read(as_csv(FRAME.assign(total=A.sum(axis=1))))[0], A)
    np.testing.assert_array_equal(read(as_csv(FRAME.rename(columns={"c": "mean"})))[0], A)


def test_sheets_and_lists_of_numbers(read):
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        FRAME.to_excel(book, sheet_name="one", startrow=2, startcol=1)
        (2 * FRAME).to_excel(book, sheet_name="two")
    with pytest.raises(ValueError, match=r"--key: one .* two"):
        read(file.getvalue())
    np.testing.assert_array_equal(read(file.getvalue(), "one")[0], A)
    embedded = pd.DataFrame({"text": list("uvwxyz") * 2, "vector": list(A)})
    np.testing.assert_array_equal(read(embedded.to_parquet())[0], A)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("[1.2, 3]\n[4, -5]\n", [[1.2, 3], [4, -5]]),
        ("[[1.2, 3], [4, -5]]", [[1.2, 3], [4, -5]]),
        ("[[1. 2.\n  3. 4.]\n [5. 6.\n  7. 8.]]", [[1, 2, 3, 4], [5, 6, 7, 8]]),
        ("3%,(560)\n4.5 %,7", [[0.03, -560], [0.045, 7]]),
        ("6.666\t1.250\n3.125\t4.000", [[6.666, 1.25], [3.125, 4]]),
        ('"a\nb",1,2\n"c, d",3,4', [[1, 2], [3, 4]]),
        (
            "sample,400.5,410,420\n1,0.3,0.1,0.2\n2,0.5,0.6,0.1\n3,0,1,0",
            [[0.3, 0.1, 0.2], [0.5, 0.6, 0.1], [0, 1, 0]],
        ),
    ],
)
def test_habits(read, content, expected):
    np.testing.assert_array_equal(read(content)[0], expected)


@pytest.fixture
def in_small_pieces(monkeypatch):
    """Make a short table take the way of a long one."""
    for name, value in {"_MOST_LINES": 12, "_PIECE_LENGTH": 50, "_LONGEST_FOOTER": 4}.items():
        monkeypatch.setattr(delimited, name, value)


@pytest.mark.usefixtures("in_small_pieces")
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x;1,5;2;9", "row 41, column 4: this row has 4 cells"),
        ("x;1,5", "row 41, column 3: the cell is empty"),
        ("x;1.5;2", "row 41, column 2: .* decimal mark"),
        ("x;nan;2", "row 41, column 2: 'nan' is a missing"),
    ],
)
def test_a_fault_far_down(read, row, message):
    with pytest.raises(ValueError, match=message):
        read("x;0,5;2\n" * 40 + row + "\nx;0,5;2" * 40)


def spelt(rng):
    """Return a random table in a random spelling, and its numbers."""

    def pick(*options):
        return options[rng.integers(len(options))]

    m, n, digits = rng.integers(3, 60), rng.integers(2, 7), pick(1, 2, 4, 6)
    numbers = (rng.standard_normal((m, n)) * pick(1, 1e3, 1e6)).round(digits)
    delimiter, decimal = pick(",", ";", "\t", "|", " "), pick(".", ".", ",")
    style, quotes_all = pick(f".{digits}f", ".17e", f"+.{digits}f", f",.{digits}f"), pick(0, 0, 1)
    marks = str.maketrans(".,", ",.") if decimal == "," else {}
    rows = [[f"{x:{style}}".translate(marks) for x in row] for row in numbers]
    has_header, names = pick(True, False), [f"größe {j}" for j in range(n)]
    if pick(True, False):
        rows = [[pick("Ann", "b. c", "d, e", 'f "g"', "2020-01-31"), *row] for row in rows]
        names = ["name", *names]
    rows = [names] * has_header + rows

    def quoted(cell):
        needs_quotes = quotes_all or delimiter in cell or '"' in cell
        return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell

    joint, end = delimiter + pick("", "", " "), pick("", "", delimiter.strip())
    lines = [joint.join(map(quoted, row)) + end for row in rows]
    lines.insert(rng.integers(1, len(lines)), pick("", "# remark"))
    lines = (
        pick([], ["# made by hand"], ["Report", ""] * has_header) + lines + pick([], ["", "End"])
    )
    text = pick("\n", "\r\n", "\r").join(lines) + pick("", "\n")
    return text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")), numbers


@pytest.mark.usefixtures("in_small_pieces")
@pytest.mark.parametrize("seed", range(4))
def test_a_random_table_reads_back_in_any_spelling(read, seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        content, numbers = spelt(rng)
        np.testing.assert_array_equal(read(content)[0], numbers, repr(content[:300]))


@pytest.mark.usefixtures("in_small_pieces")
@pytest.mark.parametrize("seed", range(4))
def test_a_mangled_table_is_read_or_refused(read, seed):
    rng, outcomes = np.random.default_rng(seed), []
    for _ in range(200):
        content = bytearray(spelt(rng)[0][: rng.integers(1, 400)])
        for place in rng.integers(len(content), size=rng.integers(4)):
            content[place] = rng.choice(list(b'\n",;. \t#[]()%-e0\0\xff\x1b'))
        try:
            matrix = read(bytes(content))[0]
        except ValueError as error:
            outcomes.append(str(error))
        else:
            assert (matrix.ndim, matrix.size > 0, np.isfinite(matrix).all()) == (2, True, True)
    assert 0 < len(outcomes) < 200
    assert [x for x in outcomes if "\n" in x or not x.startswith(("row ", "it "))] == []
