"""Naming the formats that are not read, so that none is taken for a damaged table."""

import re
from pathlib import Path

from .sources import first_bytes

_SAVE = "save the matrix as .npy or CSV"
_UNPACK = "unpack it first"
# Each pattern is long or holds a byte that text does not, so that no table matches it.
_FORMATS = [
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF (NetCDF-3) file", "convert it with `nccopy -k nc4`"),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "convert it with `h4toh5`"),
    (rb"GRIB(...\x01|\0\0.\x02|\xff\xff.\x02)", "a GRIB file", "convert it to NetCDF-4"),
    (rb"SIMPLE  = {20}[TF]", "a FITS file", _SAVE),
    (rb".{128}DICM\x02\0", "a DICOM file", _SAVE),
    (rb".{344}n[+i]1\0|....n[+i]2\0", "a NIfTI file", _SAVE),
    (rb"ARROW1\0|FEA1.*\0", "an Arrow or Feather file", "save it as Parquet"),
    (rb"SQLite format 3\0", "an SQLite database", _SAVE),
    (rb"(RDX[23]\n)?X\n\0\0\0[\x02\x03]", "an R data file", _SAVE),
    (rb"<stata_dta>", "a Stata file", _SAVE),
    (rb"\$FL[23]@\(#\)", "an SPSS file", _SAVE),
    (rb"\0{12}\xc2\xea\x81\x60", "a SAS file", _SAVE),
    (rb"GGUF.\0\0\0", "a GGUF checkpoint", "save it as .safetensors"),
    (rb"%PDF-\d", "a PDF document", _SAVE),
    (rb"RIFF....WAVE|fLaC\0", "a sound file", _SAVE),
    (
        rb"RIFF....AVI |\x1a\x45\xdf\xa3|\0...ftyp(isom|mp4|qt)",
        "a video",
        "try `blarank background`",
    ),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb".{257}ustar(\0|  \0)", "a tar archive", _UNPACK),
]


def refuse_foreign(path: Path) -> None:
    start = first_bytes(path, 512)
    for pattern, name, advice in _FORMATS:
        if re.match(pattern, start, re.DOTALL):
            raise ValueError(f"it is {name}, which is not read as a matrix: {advice}")
