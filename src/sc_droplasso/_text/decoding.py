"""From a file's bytes to its lines. Compression and encoding are told by the content, not by the name."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

TextPath = str | PathLike[str]

_GZIP = b"\x1f\x8b"
# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_NOT_TEXT = {
    rb"PK\x03\x04": "a spreadsheet workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet workbook. Save the sheet as CSV",
    rb"\x89HDF": "an HDF5 file",
    rb"X\n\0\0|RD[AX]\d\n": "one of R's own files. Export the table with write.csv",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x8b": "compressed, and not just once with gzip. Unpack it",
    rb"(?s).{257}ustar": "a tar archive. Unpack it",
}
_UNDECODED = re.compile("[^\t,;]{0,30}[\0\udc80-\udcff][^\t,;\n]{0,30}")
_LONGEST_LINE = 200_000_000
_PROBE_BYTES = 4_000_000


class Line(NamedTuple):
    """A line without its ending."""

    number: int  # From 1, as an editor counts
    text: str


def named(path: TextPath) -> str:
    """Quote a file's name, for a message."""
    return repr(str(path))


def at_line(path: TextPath, number: int, problem: str) -> ValueError:
    """Return the error for a problem in one line."""
    return ValueError(f"{named(path)}, line {number:,}: {problem}")


@contextmanager
def open_bytes(path: TextPath) -> Iterator[Any]:
    """Open a file, and unpack it on the way if it is gzipped."""
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no file {named(path)}.")
    with Path(path).open("rb") as stored:
        try:
            yield gzip.GzipFile(fileobj=stored) if stored.peek(2).startswith(_GZIP) else stored
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{named(path)} is truncated or damaged ({error}). Fetch or save it again.") from error


def estimate_length(path: TextPath) -> int:
    """Return about how many characters a file holds, from its start alone. A pipe counts as empty."""
    if not Path(path).is_file():
        return 0
    size = Path(path).stat().st_size
    with Path(path).open("rb") as stored:
        start = stored.read(_PROBE_BYTES)
    if start.startswith(_GZIP):
        unpacker = zlib.decompressobj(wbits=31)
        try:
            unpacked = unpacker.decompress(start, _PROBE_BYTES)
        except zlib.error:
            return size  # Reading will name the damage.
        size = size * len(unpacked) // (len(start) - len(unpacker.unused_data or unpacker.unconsumed_tail))
        start = unpacked
    return size // (1 if _encoding(start) == "utf-8" else 2)


def read_lines(path: TextPath) -> Iterator[Line]:
    """Yield the lines one at a time, whichever system's line endings they have."""
    with open_bytes(path) as stream:
        start = stream.peek(512)[:512]
        for signature, kind in _NOT_TEXT.items():
            if re.match(signature, start):
                raise ValueError(f"{named(path)} is not a text file: it is {kind}.")
        encoding = _encoding(start)
        with io.TextIOWrapper(stream, encoding, errors="surrogateescape") as decoded:
            try:
                for number, text in enumerate(iter(lambda: decoded.readline(_LONGEST_LINE), ""), 1):
                    _check_line(path, number, text)
                    # Joined files have marks inside, and old Windows programs end a file with Ctrl-Z.
                    yield Line(number, text.rstrip("\n\x1a").lstrip("\ufeff"))
            except UnicodeError as error:
                raise ValueError(f"{named(path)} is damaged {encoding.upper()} text. Save it as UTF-8.") from error


def _encoding(start: bytes) -> str:
    for marks, encoding in _MARKS.items():
        if start.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each ASCII character.
    even = start[:512:2].count(0)
    odd = start[1:512:2].count(0)
    if abs(even - odd) > len(start[:512]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _check_line(path: TextPath, number: int, text: str) -> None:
    if len(text) == _LONGEST_LINE:
        raise at_line(path, number, f"it is longer than the limit of {_LONGEST_LINE:,} characters. Is this a table?")
    if ("\0" in text or not text.isascii()) and (found := _UNDECODED.search(text)):
        value = repr(found[0].encode(errors="surrogateescape"))[1:]
        if "\0" in text:
            raise at_line(path, number, f"{value} is not text. The file is damaged, or is not a table.")
        raise at_line(
            path,
            number,
            f"{value} is not UTF-8, and the file does not say which code page it is in. "
            'Save it as UTF-8 (in a spreadsheet, "CSV UTF-8").',
        )
