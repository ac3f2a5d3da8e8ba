"""Formats that are not read, each with the way to one that is."""

import re
from typing import NamedTuple

from bayesmerge.errors import InputError


class _Format(NamedTuple):
    start: bytes  # a pattern for the first bytes
    name: str
    remedy: str
    suffixes: tuple[str, ...] = ()  # for a format whose first bytes do not tell


def _in_r(table: str) -> str:
    return f'In R: write.csv({table}, "data.csv", row.names = FALSE)'


_FORMATS = (
    _Format(rb"[XB]\n\0|A\n[23]\n", "an R data file (.rds)", _in_r('readRDS("FILE")')),
    _Format(rb"RD[XAB][23]\n", "an R workspace (.RData or .rda)", _in_r('get(load("FILE")[1])')),
    _Format(b"", "an R fst file", _in_r('fst::read_fst("FILE")'), (".fst",)),
    _Format(b"", "an R qs file", _in_r('qs::qread("FILE")'), (".qs",)),
    _Format(rb"\0{12}\xc2\xea\x81\x60", "a SAS file", _in_r('haven::read_sas("FILE")'), (".sas7bdat",)),
    _Format(rb"HEADER RECORD\*{7}LIB", "a SAS transport file", _in_r('haven::read_xpt("FILE")')),
    _Format(rb"\$FL[23]", "an SPSS file", _in_r('haven::read_sav("FILE")')),
    _Format(
        rb"\xd0\xcf\x11\xe0",
        "an old (.xls) or password-protected Excel file",
        "Save it as plain .xlsx or as CSV. " + _in_r('readxl::read_excel("FILE")'),
    ),
    _Format(rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file", "Save it as .xlsx or as CSV"),
    _Format(b"", "a binary Excel workbook", "Save it as .xlsx or as CSV", (".xlsb",)),
    _Format(b"", "a Numbers or Word document", "Export the table as .xlsx or as CSV", (".numbers", ".docx")),
    _Format(rb"MATLAB \d", "a MATLAB file", 'In MATLAB: writetable(TABLE, "data.csv")'),
    _Format(
        rb"\x93NUMPY|PK\x03\x04.{26}[^\0]{1,200}\.npy",
        "a NumPy file",
        'In Python, give data=numpy.load("FILE"), if its columns have names',
    ),
    _Format(
        rb"\x80[\x02-\x05]",
        "a Python pickle, which could run code",
        'If you trust it, in Python: pandas.read_pickle("FILE").to_csv("data.csv")',
    ),
    _Format(rb"\x89HDF|CDF[\x01\x02\x05]", "an HDF5 or NetCDF file", "Load the table in Python and give it as data="),
    _Format(rb"SQLite format 3|.{8}DUCK[^ -~]", "a database", "Export the table as CSV or Parquet"),
    _Format(rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", "Unpack it and give the table"),
    _Format(rb"%PDF-", "a PDF document", "Copy the table into a spreadsheet, and save it as .xlsx or as CSV"),
    _Format(
        rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
        "a JSON file",
        _in_r('jsonlite::fromJSON("FILE")') + '. In Python, give data=pandas.read_json("FILE")',
    ),
    _Format(
        rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
        "a web page or an XML file",
        "Open it in a spreadsheet, and save it as .xlsx or as CSV",
    ),
    _Format(rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with: git lfs pull"),
)


def refuse_foreign(raw: bytes, name: str) -> None:
    """Refuse a known format that is not read, by its name."""
    for known in _FORMATS:
        if (known.start and re.match(known.start, raw[:1000], re.DOTALL)) or name.lower().endswith(known.suffixes):
            remedy = known.remedy.replace("FILE", name.replace("\\", "/"))
            raise InputError(f"{name}: is {known.name}. That format is not read. {remedy}")
