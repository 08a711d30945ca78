"""Make the package's copy of the Cell Ontology, from the package cellxgene-ontology-guide.

pip install cellxgene-ontology-guide==1.11.1
python scripts/make_ontology.py v2026-03-26
"""

import argparse
import json
import lzma
from importlib import resources
from pathlib import Path

import zstandard

import sc_droplasso


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version")
    version = parser.parse_args().version
    source = resources.files("cellxgene_ontology_guide") / "data" / f"CL-ontology-{version}.json.zst"
    with source.open("rb") as stored, zstandard.open(stored, "rt", encoding="utf-8") as text:
        terms = {term: about for term, about in json.load(text).items() if term.startswith("CL:")}
    lines = [
        f"# The Cell Ontology {version}, CC BY 4.0 (Diehl et al. 2016), without definitions. A line has an id, a name, "
        "its parents and its synonyms. An obsolete term has no name, and its successor in place of its parents."
    ]
    for term, about in sorted(terms.items()):
        if not about["deprecated"]:
            parents = sorted(other for other, steps in about["ancestors"].items() if steps == 1 and other in terms)
            lines.append("\t".join([term, about["label"], " ".join(parents), *about.get("synonyms", ())]))
        elif not terms.get(about.get("replaced_by"), {"deprecated": True})["deprecated"]:
            lines.append("\t".join([term, "", about["replaced_by"]]))
    path = Path(sc_droplasso.__file__).parent / "_ontology" / "cell_ontology.txt.xz"
    path.write_bytes(lzma.compress("\n".join(lines).encode(), preset=9 | lzma.PRESET_EXTREME))
    print(f"{len(lines) - 1:,} terms, {path.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
