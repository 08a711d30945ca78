"""Fuzz the text readers: each damaged file must give a result or a clear refusal, in bounded time and memory.

python benchmarks/fuzz_text.py --rounds 3000
"""

import argparse
import collections
import gzip
import io
import logging
import random
import resource
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from sc_droplasso._anndata.references import References, read_pairs
from sc_droplasso._cli.reading import LabelTable
from sc_droplasso._data.gene_names import QueryNames
from sc_droplasso._io.cells import read_whole
from sc_droplasso._io.count_table import Clues
from sc_droplasso._io.tables import read_gmt

MOST_SECONDS = 2
MOST_BYTES = 4 * 2**30
MATRIX = {
    "matrix.mtx": b"%%MatrixMarket matrix coordinate integer general\n%\n2 3 3\n1 1 4\n2 2 1e+05\n1 3 7\n",
    "barcodes.tsv": b"c1\nc2\nc3\n",
    "features.tsv": b"E1\tCD3E\tGene Expression\nE2\tLYZ\tGene Expression\n",
}
CELLS = pd.DataFrame(index=["c1", "c2", "c3"])


def counts(path):
    return read_whole(path, clues=Clues(genes=["CD3E", "LYZ"]))


def labels(path):
    table = LabelTable(path, "type")
    return table.join(CELLS, table.key, None, [], None)


def reference(path):
    query = QueryNames(np.array(["CD3E", "CD3D", "LYZ", "CD19"], object), dict, [])
    return References.read(path, "droplasso").models(query, [])


def workbook():
    pd.DataFrame({"type": ["T", "B"], "gene": ["CD3E", "CD19"]}).to_excel(stream := io.BytesIO(), index=False)
    return stream.getvalue()


READERS = [
    ("long.csv", b'type,gene,negative\nT,"CD3E, [CD3D]",CD19\nB,CD19+,\n', reference),
    ("ranked.tsv", b"p_val\tlogFC\tcluster\tgene\n0\t2.5\t0\tCD3E\n0.5\t-1\t0\tLYZ\n1e-9\t1\t1\tCD19\n", reference),
    ("wide.csv", b",T,B\n0,CD3E,CD19\n1,CD3D,\n", reference),
    ("rows.csv", b"T,CD3E,CD3D\nB,CD19\n", reference),
    ("matrix.csv", b"type,CD3E,CD19,LYZ\nT,1,0,-1\nB,0,1,0\n", reference),
    ("profiles.csv", b"id;symbol;T;B\n9;CD3E;5,5;0\n4;LYZ;1;2\n7;CD19;0;8\n", reference),
    ("melted.csv", b"gene,type,tpm\nCD3E,T,9\nCD3E,B,1\nCD19,T,0\nCD19,B,7\n", reference),
    ("garnett.txt", b">T\nexpressed: CD3E\n>B\nexpressed: CD19\nnot expressed: LYZ\nsubtype of: T\n", reference),
    ("lists.json", b'{"T": ["CD3E", "LYZ-"], "B": "CD19"}', reference),
    ("lists.xlsx", workbook(), reference),
    ("counts.csv", b'gene,c1,c2,c3\nCD3E,1,0,2.5\n"LYZ",0,3,1e2\n', counts),
    ("counts.txt", b"fov\tcell_ID\tCD3E\tLYZ\ttype\n1\t1\t0\t2\tT\n1\t2\t5\t1\tB\n", counts),
    ("labels.csv", b'cell;type;dose\nc1;"T; naive";0,5\nc2;B;1\nc3;NA;2\n', labels),
    ("pairs.tsv", b"from\tto\nCd3e\tCD3E\nLyz2\tLYZ\n", lambda path: read_pairs(path, "gene_map")),
    ("sets.gmt", b"T\tnone\tCD3E\tCD3D\nB\t\tCD19\n", read_gmt),
    *((name, text, lambda path: read_whole(path.parent / "matrix.mtx")) for name, text in MATRIX.items()),
]
PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"#%',-.0;\\|\xff"),
    *(b"1e999", b"nan", b"99999999999999999999", b"2000000000", b"\xef\xbb\xbf", b"\xff\xfe", b"Total", b"type"),
]


def damaged(text, rng):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 2, 10, 1000])
        piece = rng.choice([b"", text[start:stop] * 2, *PIECES]) * rng.choice([1, 1, 1, 2, 5000])
        text = text[:start] + piece[:100_000] + text[stop:]
    return rng.choice([text] * 8 + [gzip.compress(text), gzip.compress(text)[:-9]])


def outcome_of(read, path):
    try:
        read(path)
    except (ValueError, KeyError, FileNotFoundError) as error:
        # A refusal is clear if we worded it, and not some library below.
        last = traceback.extract_tb(error.__traceback__)[-1]
        return "refused" if "sc_droplasso" in last.filename and last.line.startswith("raise") else f"FAULT {error!r}"
    except Exception as error:
        return f"FAULT {error!r}"
    return "read"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3000)
    rounds = parser.parse_args().rounds
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    warnings.simplefilter("ignore", UserWarning)
    logging.getLogger("sc_droplasso").setLevel(logging.ERROR)
    rng = random.Random(0)
    tally = collections.Counter()
    slowest = 0
    with tempfile.TemporaryDirectory() as folder:
        for name, text, read in READERS:
            for other, content in (MATRIX | {name: text}).items():
                Path(folder, other).write_bytes(content)
            assert outcome_of(read, Path(folder, name)) == "read"
            for _ in range(rounds):
                Path(folder, name).write_bytes(content := damaged(text, rng))
                start = time.perf_counter()
                outcome = outcome_of(read, Path(folder, name))
                slowest = max(slowest, seconds := time.perf_counter() - start)
                outcome = outcome[:70] if seconds < MOST_SECONDS else "FAULT: slow"
                tally[outcome] += 1
                if outcome.startswith("FAULT") and tally[outcome] == 1:
                    print(name, outcome, content[:200])
    print(dict(tally), f"slowest {slowest:.2f} s, peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB")
    return any(outcome.startswith("FAULT") for outcome in tally)


if __name__ == "__main__":
    sys.exit(main())
