"""What the command says of a table that is no plain matrix, and whether its advice works."""

import io
import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bench.problems.data import default_folder
from blarank_gpu._cli import main
from blarank_gpu._cli.files.tables import delimited

A = np.random.default_rng(0).standard_normal((12, 3)).round(5)
WORDS = list("uvwxyz") * 2
ENTRIES = "looks like a list of entries"


@pytest.fixture
def svd(tmp_path, capsys):
    """Return the report, or None after a refusal, and the lines of standard error."""

    def run(content, *options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["svd", str(path), "--rtol", "1e-4", "--json", *options])
        out, err = capsys.readouterr()
        return None if status else json.loads(out), err.splitlines()

    return run


def assert_is(report, matrix):
    assert report["shape"] == list(matrix.shape)
    assert report["singular_values"] == pytest.approx(np.linalg.svd(matrix, compute_uv=False))


def advice(lines):
    return re.search(r"--columns=[-\d,]+", lines[-1])[0]


def as_csv(frame, **options):
    return frame.to_csv(index=False, **options)


def workbook(rows, *replacement):
    """The sheet comes second, and ``replacement`` edits its XML as another writer would."""
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(list(row))
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, re.sub(*replacement, text) if replacement else text)
    return file.getvalue()


def as_workbook(frame):
    return workbook([frame.columns, *frame.itertuples(index=False)])


@pytest.mark.parametrize("stored", ["<v/>", "", "<v>0</v>"])
@pytest.mark.parametrize("header", [[], ["abcd"]])
@pytest.mark.parametrize("place", [0, 1, 3])
def test_formulas_with_no_stored_results(svd, place, header, stored):
    rows = [[*row[:place], "=1+1", *row[place:]] for row in A]
    content = workbook(header + rows, "<v ?/>|<v></v>", stored)
    report, lines = svd(content)
    assert report is None
    assert f"column {place + 1}: the cell is a formula with no stored result" in lines[-1]
    assert_is(svd(content, advice(lines))[0], A)


def test_a_sheet_of_nothing_but_formulas(svd):
    assert "formula with no stored result" in svd(workbook([["=1", "=2"]] * 3))[1][-1]


def test_stored_results_are_read_and_a_total_needs_none(svd):
    rows = [[word, *row, "=1+1"] for word, row in zip(WORDS, A, strict=True)]
    content = workbook(
        [*rows, ["Total", "=SUM(B1:B12)"]], r"(1\+1</f>)<v.*?>(</v>)?", r"\1<v>2</v>"
    )
    assert_is(svd(content)[0], np.c_[A, [2] * 12])


@pytest.mark.parametrize("save", [workbook, lambda rows: as_csv(pd.DataFrame(rows), header=False)])
@pytest.mark.parametrize(("line", "error"), [(2, "#N/A"), (6, "#DIV/0!"), (14, "#NAME?")])
@pytest.mark.parametrize("label", [[], ["x"]])
def test_a_row_of_error_values(svd, save, line, error, label):
    rows = [[*label, *row] for row in ["abc", *A]]
    rows.insert(line - 1, label + [error] * 3)
    report, lines = svd(save(rows))
    assert report is None
    assert f"row {line}, column {len(label) + 1}: '{error}' is a spreadsheet's error" in lines[-1]
    assert "delete the row" in lines[-1]


@pytest.mark.parametrize(
    "header",
    [
        "# step x y z",
        "#step x y z",
        "% i x y z",
        "# a run\n# Columns: t (s) x y z\n# ---",
        "# x y z",
    ],
)
@pytest.mark.parametrize("counter", [np.arange(12) % 4, 100 + 50 * (np.arange(12) % 6)])
def test_a_counter_that_restarts_under_names_in_a_comment(svd, header, counter):
    np.savetxt(text := io.StringIO(), np.c_[counter, A], "%g", header=header, comments="")
    report, lines = svd(text.getvalue())
    assert_is(report, A)
    assert any("row labels in column 1" in line for line in lines)
    assert_is(svd(text.getvalue(), "--columns=z,x")[0], A[:, [2, 0]])


@pytest.mark.parametrize("header", ["", "q x y z"])
def test_a_counter_that_restarts_without_a_telling_name(svd, header):
    np.savetxt(text := io.StringIO(), matrix := np.c_[np.arange(12) % 4, A], "%g", header=header)
    report, lines = svd(text.getvalue())
    assert_is(report, matrix)
    assert any("column 1 counts the rows" in line for line in lines)


PROSE = ["sorted by date", "measured by id", "time series data", "Time step convergence"]


@pytest.mark.parametrize("comment", PROSE)
@pytest.mark.parametrize("sign", ["# ", "#", "% ", "//"])
@pytest.mark.parametrize("delimiter", " \t,")
def test_prose_in_a_comment_drops_no_column(svd, comment, sign, delimiter):
    matrix = np.c_[np.sort(A[:, 0]), A[:, 1], np.arange(12) ** 2 % 7]
    np.savetxt(text := io.StringIO(), matrix, "%g", delimiter, header=comment, comments=sign)
    report, lines = svd(text.getvalue())
    assert_is(report, matrix)
    option = advice([line for line in lines if "may be prose" in line])
    kept = matrix[:, 1:] if comment.lower().startswith("time") else matrix[:, :2]
    assert_is(svd(text.getvalue(), option)[0], kept)


@pytest.mark.parametrize(
    ("comment", "matrix"),
    [
        ("# time series data", [[1, 2, 3], [4, 5, 7], [7, 8, 8]]),
        ("# not the total", [[1.5, 2, 3.5], [4, 5, 1], [2, 8, 8]]),
        ("#two words", [[5, 2.5, 3], [1, 5, 7], [7, 8, 8]]),
    ],
)
def test_a_chance_likeness_to_a_comment_drops_no_column(svd, comment, matrix):
    np.savetxt(text := io.StringIO(), matrix, "%g", header=comment, comments="")
    assert_is(svd(text.getvalue())[0], np.array(matrix))


@pytest.mark.parametrize("header", ["#step a b c", "% step a b c", "#step a"])
@pytest.mark.parametrize(("delimiter", "style"), [("\t", "%g"), (",", "%.18e")])
def test_names_in_a_comment_need_not_share_the_delimiter(svd, header, delimiter, style):
    matrix = A if header.endswith("c") else A[:, :1]
    table = np.c_[50 * np.arange(12), matrix]
    np.savetxt(text := io.StringIO(), table, style, delimiter, header=header, comments="")
    assert_is(svd(text.getvalue())[0], matrix)
    assert_is(svd(text.getvalue(), "--columns=a")[0], A[:, :1])


def entries(names, is_sorted=False):
    rng = np.random.default_rng(0)
    places = rng.choice(60 * 80, 900, replace=False)
    rows, columns = np.divmod(np.sort(places) if is_sorted else places, 80)
    cells = [rows, columns, rng.integers(1, 6, 900), rng.integers(8e8, 15e8, 900)]
    return pd.DataFrame(dict(zip(names, cells, strict=False)))


LISTS = {
    "ratings": as_csv(entries(["userId", "movieId", "rating", "timestamp"], True)),
    "short": "row,col,value\n0,0,1.5\n0,2,2.5\n1,1,3\n",
    "with an index": entries(["i", "j", "x"]).to_csv(),
    "other names": as_csv(entries("abc")),
    "no header": as_csv(entries("abcd"), header=False, sep="\t"),
    "short and sorted": as_csv(entries("abc", True)[:40], header=False),
    "as floats": as_csv(entries("abc") * 1.0, header=False, sep=" ", float_format="%.18e"),
    "words": as_csv(entries("abc").assign(a=lambda x: "u" + x.a.astype(str)), header=False),
    "Parquet": entries("abcd").to_parquet(),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_list_of_entries_is_refused_with_a_way_on(svd, name):
    report, lines = svd(LISTS[name])
    assert (report, ENTRIES in lines[-1]) == (None, True)
    assert svd(LISTS[name], advice(lines))[0]["shape"][1] == (2 if name == "words" else 3)


def test_real_ratings(svd):
    path = default_folder() / "tables/ratings.csv"
    if not path.exists():
        pytest.skip("no data folder: set BLARANK_TEST_DATA")
    for content in (path.read_bytes(), path.read_bytes().partition(b"\n")[2]):
        report, lines = svd(content)
        assert (report, ENTRIES in lines[-1]) == (None, True)


def test_a_full_grid_is_read_with_a_note(svd):
    years, months = np.divmod(np.arange(120), 12)
    frame = pd.DataFrame({"year": 2000 + years, "month": 1 + months, "sales": np.resize(A, 120)})
    report, lines = svd(as_csv(frame))
    assert_is(report, frame[["sales"]].to_numpy())
    assert any(ENTRIES in line for line in lines)


@pytest.mark.parametrize("rows", [5, 30, 2000])
@pytest.mark.parametrize("largest", [3, 30, 300, 10**5])
def test_whole_numbers_are_no_list_of_entries(svd, rows, largest):
    matrix = np.random.default_rng(0).integers(largest, size=(rows, 3))
    report, lines = svd(as_csv(pd.DataFrame(matrix, columns=list("abc"))))
    assert (report["shape"], any(ENTRIES in line for line in lines)) == ([rows, 3], False)


MIXED = pd.DataFrame({"a": A[:, 0], "b": WORDS, "c": A[:, 1], "d": WORDS, "e": "$5", "f": A[:, 2]})


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (as_csv(MIXED), []),
        (as_csv(MIXED, header=False), []),
        (as_csv(MIXED.assign(g="x", h="y"), sep=" "), []),
        (as_csv(MIXED, header=list("012345")), ["--header"]),
        (as_csv(MIXED.assign(g=1.5)), ["--columns=-g"]),
        (as_csv(MIXED.assign(g=1.5)), ["--columns=a-f"]),
        (as_workbook(MIXED), []),
        (MIXED.set_axis(np.arange(12) * 5 % 12).to_parquet(), []),
    ],
    ids=["CSV", "no header", "spaces", "numbered", "drops", "keeps", "workbook", "Parquet"],
)
def test_one_refusal_lists_every_column_of_text(svd, content, options):
    report, lines = svd(content, *options)
    assert (report, len(re.findall(r"row \d+, column \d", lines[-1]))) == (None, 3)
    assert_is(svd(content, *options, advice(lines))[0], A)


def test_numbers_with_a_stray_comma_are_no_labels(svd):
    report, lines = svd("".join(f"{a} {b} {c},\n" for a, b, c in A))
    assert (report, "column 3" in lines[-1], "not a plain number" in lines[-1]) == (
        None,
        True,
        True,
    )


def test_the_advice_covers_faults_far_down(svd, monkeypatch):
    monkeypatch.setattr(delimited, "_PIECE_LENGTH", 500)
    content = "1.5,x,2,3,4\n" * 1200 + "1.5,x,2,,4\n" + "1.5,x,2,3,4\n" * 99
    assert advice(svd(content)[1]) == "--columns=-2,-4"


@pytest.mark.parametrize(
    ("before", "left", "right", "after"),
    [
        ("", "x,", "", "".join(f"y{letter},,,\n" for letter in WORDS * 9)),
        ("A title\n" * 20, "", "", ""),
        ("", "x," * 20, ",y" * 20, ""),
        ("", "x,", "", "Total,1,2,3\n" + ",,,\n" * 500),
    ],
    ids=["labelled blank rows", "titles", "labels", "blank rows under a total"],
)
def test_notes_do_not_repeat(svd, monkeypatch, before, left, right, after):
    monkeypatch.setattr(delimited, "_PIECE_LENGTH", 1000)
    body = "".join(f"{left}{a},{b},{c}{right}\n" for a, b, c in np.tile(A, (10, 1)))
    report, lines = svd(before + body + after)
    assert_is(report, np.tile(A, (10, 1)))
    assert 1 <= len(lines) <= 3
