"""A table reads the same from every program, container and Python object, or its format is named."""

import bz2
import collections
import csv
import gzip
import io
import lzma
import pickle
import tarfile
import tracemalloc
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl import Workbook
from pyarrow import feather, parquet

from bayesmerge import InputError, InputWarning
from bayesmerge.tables import text
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.spec import Column, TableSpec

pytestmark = pytest.mark.filterwarnings("error::bayesmerge.InputWarning")

SPEC = TableSpec(
    (
        Column("year", "year", "the year"),
        Column("firm", "text", "the firm"),
        Column("active", "integer", "whether active", minimum=0, maximum=1, numbered=True),
        Column("q", "number", "output", blank=True),
    ),
    key=("year", "firm"),
)
COLUMNS = {
    "year": [1982, 1982, 1983],
    "firm": ["1", "100000", "1"],
    "active1": [0, 1, 1],
    "active2": [1, 1, 0],
    "q": [0.1, np.nan, 9000.0],
}
FRAME = pd.DataFrame(COLUMNS)
CSV = FRAME.to_csv(index=False).encode()
NUMBERS = FRAME.astype(float).to_numpy()


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(**members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def tarred(buffer):
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        entry = tarfile.TarInfo("t.csv")
        entry.size = len(CSV)
        archive.addfile(entry, io.BytesIO(CSV))


def streamed(buffer):
    with pa.ipc.new_stream(buffer, pa.table(FRAME).schema) as stream:
        stream.write_table(pa.table(FRAME))


def savetxt(**options):
    return written(lambda buffer: np.savetxt(buffer, NUMBERS, **options))


def workbook(rows, *merges):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for block in merges:
        book.active.merge_cells(block)
    return written(book.save)


def assert_clean(source):
    pd.testing.assert_frame_equal(read_table(source, SPEC).frame.reset_index(drop=True), FRAME, check_exact=True)


ROWS = [[1982, 1, 0, 1, 0.1], [1982, 100000, 1, 1, None], [1983, 1, 1, 0, 9000]]
TWO_LEVELS = FRAME.set_index(["year", "firm"]).set_axis(
    pd.MultiIndex.from_tuples([("active", 1), ("active", 2), ("q", "")]), axis=1
)
R_TABLE = b'"year" "firm" "active1" "active2" "q"\n"1" 1982 1 0 1 0.1\n"2" 1982 1e+05 1 1 NA\n"3" 1983 1 1 0 9000\n'
FILES = {
    "R write.table": lambda: R_TABLE,
    "R write.table of a subset": lambda: R_TABLE.replace(b'"2"', b'"17"').replace(b" ", b"\t"),
    "R write.table with commas": lambda: R_TABLE.replace(b" ", b",").replace(b"NA", b""),
    "R write.csv2 with logicals": lambda: (
        b'"";' + R_TABLE.replace(b" 0 ", b" FALSE ").replace(b" ", b";").replace(b".", b",")
    ),
    "Stata's extended missing": lambda: CSV.replace(b",\n", b",.a\n").replace(b"0.1", b".1"),
    "savetxt": lambda: savetxt(header=" ".join(COLUMNS)),
    "savetxt with commas": lambda: savetxt(header=",".join(COLUMNS), delimiter=","),
    "savetxt, commas in the header only": lambda: savetxt(header=", ".join(COLUMNS)),
    "savetxt, commas in the rows only": lambda: savetxt(header=" ".join(COLUMNS), delimiter=","),
    "savetxt with remarks": lambda: savetxt(header="Our panel, v2\n" + " ".join(COLUMNS), footer="made in May by us"),
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zstd": lambda: pa.compress(CSV, "zstd", asbytes=True),
    "zip from a Mac": lambda: zipped(**{"t.csv": CSV, "__MACOSX/._t.csv": b"\0"}),
    "tar.gz": lambda: written(tarred),
    "zipped workbook": lambda: zipped(book=workbook([list(COLUMNS), *ROWS])),
    "old Stata, compressed": lambda: gzip.compress(written(FRAME.astype({"q": "float32"}).to_stata)),
    "Feather": lambda: written(FRAME.astype({"year": "category"}).to_feather),
    "Arrow stream": lambda: written(streamed),
    "Parquet with an index": lambda: written(FRAME.set_index(["year", "firm"]).to_parquet),
    "merged rows": lambda: workbook([list(COLUMNS), *ROWS], "A2:A3"),
    "merged title and header": lambda: workbook(
        [["Our panel"], ["year", "firm", "Active", None, "q"], [None, None, 1, 2], *ROWS],
        *("A1:E1", "A2:A3", "B2:B3", "C2:D2", "E2:E3"),
    ),
    "merged header over unused columns": lambda: workbook(
        [[*COLUMNS, "Notes"], [*[None] * 5, "by", "on"], *ROWS], *(f"{letter}1:{letter}2" for letter in "ABCDE")
    ),
    "merged header saved as CSV": lambda: b"year,firm,Status,,q\n,,active1,active2,\n" + CSV.split(b"\n", 1)[1],
    "two levels to Excel": lambda: written(TWO_LEVELS.to_excel),
    "two levels to CSV": lambda: TWO_LEVELS.to_csv().encode(),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_file_gives_the_clean_result_whatever_its_name(tmp_path, kind):
    (path := tmp_path / "data").write_bytes(FILES[kind]())
    assert_clean(path)
    with path.open("rb") as file:
        assert_clean(file)


def just_written():
    FRAME.to_csv(buffer := io.StringIO())
    return buffer


Record = collections.namedtuple("Record", COLUMNS)
RECORDS = [("year", ">i4"), ("firm", "S6"), ("active1", "?"), ("active2", "u1"), ("q", "f4")]
OBJECTS = {
    "dict of lists": lambda: COLUMNS,
    "dict of dicts": FRAME.to_dict,
    "dict of series": lambda: dict(FRAME.items()),
    "dict with a matrix": lambda: {
        "year": NUMBERS[:, :1],
        "firm": tuple(COLUMNS["firm"]),
        "active": jnp.array(NUMBERS[:, 2:4]),
        "q": np.ma.masked_equal(np.float32([0.1, -9, 9000]), -9),
    },
    "dict with NumPy dates": lambda: COLUMNS | {"year": np.array(["1982", "1982", "1983"], "datetime64[Y]")},
    "list of dicts": lambda: FRAME.to_dict("records"),
    "named tuples": lambda: [Record(*row) for row in ROWS],
    "list of rows": lambda: [list(COLUMNS), *ROWS],
    "csv reader": lambda: csv.DictReader(io.StringIO(CSV.decode())),
    "record array": FRAME.to_records,
    "structured array": lambda: np.array(list(FRAME.itertuples(index=False, name=None)), RECORDS),
    "genfromtxt": lambda: np.genfromtxt(io.BytesIO(CSV), delimiter=",", names=True, usemask=True),
    "npz": lambda: np.load(io.BytesIO(written(lambda buffer: np.savez(buffer, **COLUMNS)))),
    "text buffer": lambda: io.StringIO(CSV.decode()),
    "buffer just written": just_written,
    "open gzip": lambda: gzip.open(io.BytesIO(gzip.compress(CSV)), "rt"),  # noqa: SIM115
    "Arrow table": lambda: pa.table(FRAME),
    "Arrow batch": lambda: pa.record_batch(FRAME),
    "Arrow types in pandas": lambda: FRAME.astype({"q": "float32[pyarrow]", "year": "int16[pyarrow]"}),
    "nullable types": FRAME.convert_dtypes,
    "two levels": lambda: TWO_LEVELS,
    "aggregated": lambda: FRAME.groupby(["year", "firm"]).agg(["max"]),
    "xarray": FRAME.to_xarray,
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_an_object_gives_the_clean_result(kind):
    assert_clean(OBJECTS[kind]())


def test_polars_tables_and_files_give_the_clean_result():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame(COLUMNS).with_columns(
        pl.col("firm").cast(pl.Categorical), pl.col("q").cast(pl.Float32).fill_nan(None), year=pl.date("year", 1, 1)
    )
    files = (written(write) for write in (table.write_ipc, table.write_parquet, table.write_csv))
    for source in (table, table.lazy(), table.to_dict(), *map(io.BytesIO, files)):
        assert_clean(source)


def test_a_path_may_start_at_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    (tmp_path / "t.csv").write_bytes(CSV)
    assert_clean("~/t.csv")


def closed():
    with io.StringIO() as file:
        return file


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: 3, "the int given as data: is not a table. Give a path"),
        (lambda: NUMBERS, "has no column names"),
        (lambda: COLUMNS | {"q": [1]}, r"columns differ in length \(year has 3, .* q has 1\)"),
        (dict, "is empty"),
        (closed, "cannot be read .*closed"),
        (lambda: io.TextIOWrapper(io.BytesIO(gzip.compress(CSV)), "utf-8"), 'open it with mode "rb"'),
        (lambda: "s3://bucket/t.csv", "only local files are read"),
    ],
)
def test_what_is_not_a_table_is_refused_with_what_is(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source(), SPEC)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), r'R data file \(.rds\).*write.csv\(readRDS\(".*data"\)'),
        (lzma.compress(b"RDX3\nX\n\0\0\0\3"), r"R workspace.*write.csv\(get\(load"),
        (bytes(12) + b"\xc2\xea\x81\x60\xb3\x14", "SAS file.*haven::read_sas"),
        (b"$FL2@(#) IBM SPSS", "SPSS file.*haven::read_sav"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \(.xls\).*readxl::read_excel"),
        (pickle.dumps(COLUMNS), "Python pickle"),
        (written(lambda buffer: np.save(buffer, NUMBERS)), "NumPy file"),
        (written(lambda buffer: np.savez(buffer, a=NUMBERS, b=NUMBERS)), "NumPy file"),
        (FRAME.to_json(orient="records").encode(), "JSON file"),
        (FRAME.to_html().encode(), "web page"),
        (zipped(a=CSV, b=CSV), r"archive of 2 files \(a, b\)"),
        (gzip.compress(CSV)[:-12], "is damaged"),
        (bytes(range(256)), "is not text, nor a format that is read"),
        (savetxt(), "has numbers where the header should be. Name the columns, from: year, firm, active1"),
        (CSV.replace(b"active1,active2", b"active0,active1"), "'active0' counts from 0"),
        (b"# year firm active1 q\n1982 7 1 0 5\n", "row 2: has 5 cells where the header has 4"),
        (b"year,firm,active1,q\n1982,A,1,0,5\n1983,A,1,7,25\n", "row 2: has 5 cells where the header has 4"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_a_file_that_is_not_read_is_refused_by_name(tmp_path, content, message):
    (path := tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(path, SPEC)


def test_a_guess_about_the_layout_is_never_silent():
    with pytest.warns(InputWarning, match="the first was taken for R's row name"):
        assert_clean(io.BytesIO(R_TABLE.replace(b'"', b"")))
    with pytest.warns(InputWarning, match="row 3, column 'active1': a merged cell's number was given to every cell"):
        assert_clean(io.BytesIO(workbook([list(COLUMNS), *ROWS], "C3:C4")))


def test_r_escapes_a_quotation_mark_with_a_backslash():
    content = R_TABLE.replace(b"1e+05", rb'"The \"Best\" Co"')
    assert read_table(io.BytesIO(content), SPEC).frame["firm"].tolist() == ["1", 'The "Best" Co', "1"]


def many_zeros(write):
    return lambda: written(lambda buffer: write(pa.table({"year": np.zeros(5_000_000)}), buffer))


LARGE = {
    "gzip": lambda: gzip.compress(bytes(1_000_000)) * 1000,
    "zip": lambda: zipped(table=bytes(40_000_000)),
    "Parquet": many_zeros(parquet.write_table),
    "Feather": many_zeros(lambda table, buffer: feather.write_feather(table, buffer, "zstd", chunksize=10**7)),
    "workbook": lambda: workbook([{"A": 1, "XFD": 1}] * 400),
}


@pytest.mark.parametrize("kind", LARGE)
def test_the_limit_applies_to_what_a_small_file_unpacks_to(kind, monkeypatch):
    content = LARGE[kind]()
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 2_000_000)
    assert len(content) < text.MAX_FILE_BYTES
    pool = pa.default_memory_pool()
    allocated = pool.total_bytes_allocated() if hasattr(pool, "total_bytes_allocated") else None
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="above the limit of 2 MB"):
            read_table(io.BytesIO(content), SPEC)
        assert tracemalloc.get_traced_memory()[1] < 35_000_000
    finally:
        tracemalloc.stop()
    assert allocated is None or pool.total_bytes_allocated() - allocated < 10_000_000
