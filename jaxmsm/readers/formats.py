"""Name a file that is no table of text, so that its error gives the true cause."""

import re

from jaxmsm.errors import InputError

_SIGNATURES = {
    "an old .xls workbook": rb"\xd0\xcf\x11\xe0",
    "a Stata file": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an SPSS file": rb"\$FL[23]",
    "an R data file": rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an HDF5 file": rb"\x89HDF",
    "a Feather (Arrow) file": rb"ARROW1|FEA1",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3",
    "a PDF document": rb"%PDF-",
    "an archive (7z, RAR or Zstandard)": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
    "a tar archive": rb"(?s).{257}ustar",
    "JSON": rb"(?:\xef\xbb\xbf)?\s{0,200}(?:\{\s*[\"}]|\[\s*[\[{\"\]]|\[\s*-?[\d.]+\s*,)",
    "a web page (HTML)": rb"(?i)(?:\xef\xbb\xbf)?\s{0,200}<(?:!doctype html|html|table|head|body)[\s>]",
    "XML": rb"(?:\xef\xbb\xbf)?\s{0,200}<\?xml",
}


def refuse(what: str) -> InputError:
    return InputError(f"This is {what}, not a text table, an .xlsx workbook or a Parquet file; export it as CSV.")


def check_not_foreign(content: bytes) -> None:
    for what, signature in _SIGNATURES.items():
        if re.match(signature, content[:1000]):
            raise refuse(what)
