import gzip

import pytest

from sc_droplasso._io import tables
from sc_droplasso._io.tables import read_text_table
from sc_droplasso._io.text import estimate_length, read_rows

ROWS = [["mouse", "human"], ["NA", "1-Mar"], ["00123", "γδ T"], ["Cd4", ""], ["H2-Aa", "HLA-DQA1"]]


def joined(separator=",", ending="\n", field="{}", rows=ROWS):
    return "".join(separator.join(map(field.format, row)) + ending for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "table.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_text_table(tmp_path / "table.txt")

    return read


FORMS = {
    "clean": joined(),
    **{name: joined("\t").encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(joined().encode("utf-16")),
    "CRLF": joined(ending="\r\n") + "\x1a",
    "CR": joined(ending="\r").rstrip(),
    "semicolons": joined(";"),
    "declared separator": "sep=;\n" + joined(";"),
    "quotes": joined(field='"{}"'),
    "quotes and spaces": joined(" ", field='"{}"'),
    "text formulas": joined(field='="{}"'),
    "padding": joined(field=" {}\xa0"),
    "padded quotes": joined(field=' "{}" '),
    "empty rows": "\n,\n" + joined(ending="\n\n,\n"),
    "empty margins": ",Mouse orthologs,,\n" + joined(rows=[["", *row, ""] for row in ROWS]),
    "title": "Orthologs of the mouse\n" + joined(),
    "padded title": "Orthologs;\n;\n" + joined(";"),
    "title with commas": "Orthologs, mouse, 2024\n" + joined(),
    "remarks": "# made by hand\n" + joined() + "# end\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(read, form):
    assert read(FORMS[form]) == ROWS


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ('"a" "b"\n"x" 1 2\n"y" 3 4\n', [["", "a", "b"], ["x", "1", "2"], ["y", "3", "4"]]),
        ("My title\na\tb\nx\t1,5\t2\ny\t3,5\t4\n", [["", "a", "b"], ["x", "1,5", "2"], ["y", "3,5", "4"]]),
        ('"type"\n"x" "T cell"\n', [["", "type"], ["x", "T cell"]]),
        (",type\nx,T cell\n", [["", "type"], ["x", "T cell"]]),
        ('x,"T, ""naive"""\ny,"two\nlines"\nz,5" end\n', [["x", 'T, "naive"'], ["y", "two\nlines"], ["z", '5" end']]),
        ("gene,alias\nx,a;b\ny,c;d\n", [["gene", "alias"], ["x", "a;b"], ["y", "c;d"]]),
        ("  a   b\n  x   1 \n", [["a", "b"], ["x", "1"]]),
        ("a,\nb,B\nc,\n", [["a", ""], ["b", "B"], ["c", ""]]),
        ("Orthologs,\na,A\nb,B\n", [["a", "A"], ["b", "B"]]),
        ("Cd4,CD4", [["Cd4", "CD4"]]),
        ("Cd4\nCd8a\n", [["Cd4"], ["Cd8a"]]),
    ],
)
def test_headers_and_awkward_values(read, text, rows):
    assert read(text) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nx,Müller\n".encode("cp1252"), r"line 2: 'M\\xfcller' is not UTF-8.*Save it as UTF-8"),
        ("a,b\n\nx,T, naive\ny,B\n", "line 3: the row that starts with 'x' has 3 field.*quote values"),
        ("a,b,c\nx,1,2\ny,1\nz,1,2\n", "line 3: the row that starts with 'y' has 2 field"),
        ('a,b\nx,"T\ny,B\n', "line 2: the quote in '\"T' is never closed"),
        ('a,b\nx,"T\ny,"B\n', "line 2: the quote in '\"T' is never closed"),
        (gzip.compress(joined().encode(), mtime=0)[:-12], "truncated or damaged"),
        (joined().encode("utf-16")[:-1], "damaged UTF-16"),
        (b"PK\x03\x04\x14\0", "spreadsheet workbook.*Save the sheet as CSV"),
        (b"a,b\nx,y\nz,\0\0\n", "line 3.*is not text"),
        ("\n \n", "is empty"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_limit_counts_unpacked_text(read, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_SMALL_TABLE_CHARACTERS", 1_000_000)
    with pytest.raises(ValueError, match="The limit"):
        read(gzip.compress(b"gene,GENE\n" * 2_000_000))
    assert estimate_length(tmp_path / "table.txt") == pytest.approx(20e6, rel=0.1)


def test_ragged_rows(tmp_path):
    (tmp_path / "sets.gmt").write_text('B cells\tna\tCD19\t"MS4A1"\r\n\t\r\nNK\t\tNA\r\n', "utf-16", newline="")
    rows = list(read_rows(tmp_path / "sets.gmt", "\t"))
    assert rows == [(1, ["B cells", "na", "CD19", "MS4A1"]), (3, ["NK", "", "NA"])]
