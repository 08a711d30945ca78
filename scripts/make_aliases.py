"""Make the package's table of gene aliases, from NCBI Gene as Debian's r-bioc-org.hs.eg.db holds it.

python scripts/make_aliases.py /usr/lib/R/site-library/org.Hs.eg.db/extdata/org.Hs.eg.sqlite
"""

import argparse
import lzma
import re
import sqlite3
from collections import defaultdict
from contextlib import closing
from pathlib import Path

from sc_droplasso._data import gene_names

# Antigens that NCBI lacks, or also lists under an unrelated gene, as it does CD20 under KRT20. Model-labelled.
ANTIGENS = {
    "MS4A1": "CD20",
    "IL2RA": "CD25",
    "FCGR3A": "CD16A",
    "ADGRE5": "CD97",
    "ENG": "CD105",
    "CXCR2": "CD182",
    "LY75": "CD205",
    "EPCAM": "CD326",
    "PDCD1": "PD1 PD-1",
    "MKI67": "KI67 KI-67",
    "IGHD": "IGD",
}
# "other" holds the segments of antibodies and T cell receptors.
KINDS = ("protein-coding", "other", "ncRNA")
# Shorter aliases, such as B1 and NK, are as likely to be the names of clusters.
SHORTEST = 3
# A missing name is spelt so.
NO_NAMES = {"NAN"}


def aliases_by_symbol(database):
    """Return the aliases that only one gene has, and that are no gene's own symbol."""
    rows = database.execute(
        "select alias_symbol, symbol, gene_type from alias join gene_info using (_id) left join genetype using (_id)"
    ).fetchall()
    spell = gene_names.loosely
    taken = {spell(symbol) for _, symbol, _ in rows} | NO_NAMES
    genes_of = defaultdict(set)
    for alias, symbol, _ in rows:
        genes_of[spell(alias)].add(spell(symbol))
    genes_of |= {alias: {symbol} for symbol, aliases in ANTIGENS.items() for alias in aliases.split()}
    wanted = {spell(symbol) for _, symbol, kind in rows if kind in KINDS and not re.match(r"MIR\d|LOC\d", symbol)}
    # Protein-coding genes without an alias are listed too: the table also tells gene names from other text.
    found = {spell(symbol): [] for _, symbol, kind in rows if kind == KINDS[0] and spell(symbol) in wanted}
    for alias, genes in sorted(genes_of.items()):
        if len(genes) == 1 and genes <= wanted and alias not in taken and len(alias) >= SHORTEST:
            found.setdefault(*genes, []).append(alias)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", type=Path)
    with closing(sqlite3.connect(f"{parser.parse_args().database.resolve().as_uri()}?mode=ro", uri=True)) as database:
        date = dict(database.execute("select name, value from metadata"))["EGSOURCEDATE"]
        found = aliases_by_symbol(database)
    lines = [f"# NCBI Gene, {date}, by way of Bioconductor's org.Hs.eg.db. A line has a symbol, then its aliases."]
    lines += [" ".join([symbol, *found[symbol]]) for symbol in sorted(found)]
    path = Path(gene_names.__file__).with_name("aliases.txt.xz")
    path.write_bytes(lzma.compress("\n".join(lines).encode(), preset=9 | lzma.PRESET_EXTREME))
    print(f"{sum(map(len, found.values())):,} aliases of {len(found):,} genes, {path.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
