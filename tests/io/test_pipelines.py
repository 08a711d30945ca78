"""The files that pipelines write, laid out as their documentation says."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io, sparse
from support import dense

from sc_droplasso._io.cells import read_whole
from sc_droplasso._io.count_table import Clues

COUNTS = np.array([[1, 0, 100_000, 4], [0, 2, 0, 0], [3, 3, 0, 7]])
CELLS = ["AAAC", "AACG", "TTGA"]
IDS = ["ENSG01", "ENSG02", "ENSG03", "ENSG04"]
SYMBOLS = ["CD3E", "CD19", "NKG7", "LYZ"]
FEATURES = [f"{gene}\t{symbol}\tGene Expression" for gene, symbol in zip(IDS, SYMBOLS, strict=True)]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, list):
            Path(name).write_text("\n".join(content) + "\n", encoding="utf-8")
        else:
            io.mmwrite(name, sparse.coo_matrix(content))


def assert_read(path, counts=COUNTS, cells=CELLS, genes=SYMBOLS, clues=None):
    adata = read_whole(Path(path), clues=clues)
    assert (list(adata.obs_names), list(adata.var_names)) == (cells, genes)
    np.testing.assert_array_equal(dense(adata.X), counts)
    return adata


def market(*matrices, number=str):
    entries = [
        " ".join([str(gene + 1), str(cell + 1), *(number(matrix[cell, gene]) for matrix in matrices)])
        for cell, gene in np.argwhere(sum(matrices))
    ]
    return ["%%MatrixMarket matrix coordinate integer general", "%", f"4 3 {len(entries)}", *entries]


HALF = COUNTS // 2
LISTS = {"out/barcodes.tsv": CELLS, "out/features.tsv": FEATURES}
KALLISTO = {
    "out/counts_unfiltered/cells_x_genes.barcodes.txt": CELLS,
    "out/counts_unfiltered/cells_x_genes.genes.txt": IDS,
    "out/counts_unfiltered/cells_x_genes.genes.names.txt": SYMBOLS,
}
FOLDERS = {
    "kb-python": KALLISTO | {"out/counts_unfiltered/cells_x_genes.mtx": COUNTS},
    "kb-python nac": KALLISTO
    | {
        "out/counts_unfiltered/cells_x_genes.mature.mtx": HALF,
        "out/counts_unfiltered/cells_x_genes.nascent.mtx": COUNTS - HALF,
    },
    "Parse": {
        "out/count_matrix.mtx": COUNTS,
        "out/cell_metadata.csv": ["bc_wells,sample", *(f"{cell},first" for cell in CELLS)],
        "out/all_genes.csv": ["gene_id,gene_name,genome", *map("{},{},hg38".format, IDS, SYMBOLS)],
    },
    "alevin-fry": {
        "out/alevin/quants_mat.mtx": np.hstack([HALF, COUNTS - HALF, 0 * COUNTS]),
        "out/alevin/quants_mat_rows.txt": CELLS,
        "out/alevin/quants_mat_cols.txt": [gene + ending for ending in ("", "-U", "-A") for gene in IDS],
        "out/gene_id_to_name.tsv": list(map("{}\t{}".format, IDS, SYMBOLS)),
    },
    "STARsolo, three counts a line": LISTS | {"out/matrix.mtx": market(HALF, COUNTS - HALF, 0 * COUNTS)},
    "STARsolo, three matrices": LISTS
    | {"out/spliced.mtx": HALF.T, "out/unspliced.mtx": (COUNTS - HALF).T, "out/ambiguous.mtx": 0 * COUNTS.T},
    "STARsolo, multimappers": LISTS | {"out/matrix.mtx": COUNTS.T, "out/UniqueAndMult-EM.mtx": 2 * COUNTS.T},
    "R's exponents": LISTS | {"out/matrix.mtx": market(COUNTS, number="{:.0e}".format)},
}


@pytest.mark.parametrize("pipeline", FOLDERS)
def test_matrix_folders(pipeline):
    write(FOLDERS[pipeline])
    assert_read("out")


def test_a_sample_does_not_take_the_barcodes_of_one_with_a_similar_name():
    write({"P11_matrix.mtx": COUNTS.T, "P11_barcodes.tsv": CELLS[::-1], "features.tsv": FEATURES})
    write({"P1_1_matrix.mtx": COUNTS.T})
    with pytest.raises(FileNotFoundError, match="P1_1_barcodes"):
        read_whole(Path("P1_1_matrix.mtx"))
    write({"P1_1_barcodes.tsv": CELLS})
    assert_read("P1_1_matrix.mtx")


@pytest.mark.parametrize(
    ("line", "cause"), [("5 1 1", "outside"), ("1 1 1,5", "','"), ("1 1 1\n2 2 2", "entries"), ("", "entries")]
)
def test_a_damaged_matrix_is_refused(line, cause):
    write(LISTS | {"out/matrix.mtx": [*market(COUNTS)[:-1], line]})
    with pytest.raises(ValueError, match=f"matrix.mtx.*{cause}"):
        read_whole(Path("out"))


def ranger_group(file, name, counts, datasets):
    matrix = sparse.csr_matrix(counts)
    parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": counts.shape[::-1]}
    for key, values in (parts | {key: np.array(texts, "S") for key, texts in datasets.items()}).items():
        file[f"{name}/{key}"] = values


def test_cell_ranger_2_with_two_genomes():
    with h5py.File("cells.h5", "w") as file:
        ranger_group(file, "hg19", COUNTS[:2, :2], {"barcodes": CELLS[:2], "genes": IDS[:2], "gene_names": SYMBOLS[:2]})
        ranger_group(file, "mm10", COUNTS[:, 2:], {"barcodes": CELLS, "genes": IDS[2:], "gene_names": SYMBOLS[2:]})
    expected = COUNTS.copy()
    expected[2, :2] = 0
    assert assert_read("cells.h5", expected).var["genome"].tolist() == ["hg19", "hg19", "mm10", "mm10"]


def test_cellbender():
    with h5py.File("cells.h5", "w") as file:
        features = {"name": SYMBOLS, "id": IDS, "feature_type": ["Gene Expression"] * 3 + ["Antibody Capture"]}
        ranger_group(file, "matrix", COUNTS, {"barcodes": CELLS} | {f"features/{k}": v for k, v in features.items()})
        file["droplet_latents/cell_probability"] = np.ones(3)
        file["metadata/barcodes_analyzed"] = np.array(CELLS, "S")
    assert assert_read("cells.h5", COUNTS[:, :3], genes=SYMBOLS[:3]).var["gene_ids"].tolist() == IDS[:3]


def test_loom():
    with h5py.File("cells.loom", "w") as file:
        file["matrix"] = COUNTS.T
        file["layers/spliced"] = HALF.T
        file["row_attrs/Accession"] = np.array(IDS, "S")
        file["row_attrs/Gene"] = np.array(SYMBOLS, "S")
        file["col_attrs/CellID"] = np.array(CELLS, "S")
        file["col_attrs/type"] = np.array(["&#947;&#948; T", "B", "B"], "S")
        file["col_attrs/umap"] = np.zeros((3, 2))
    adata = assert_read("cells.loom")
    assert adata.obs.to_dict("list") == {"type": ["γδ T", "B", "B"]}
    np.testing.assert_array_equal(dense(adata.layers["spliced"]), HALF)


@pytest.mark.parametrize(
    ("titles", "rows", "cells"),
    [
        ("fov,cell_ID", ["1,1", "1,2", "2,1"], ["1_1", "1_2", "2_1"]),
        ("fov,cell_ID", ["1,1", "1,2", "1,3"], ["1_1", "1_2", "1_3"]),
        ("fov,cell_ID,cell", ["1,1,c_1_1", "1,2,c_1_2", "2,1,c_2_1"], ["c_1_1", "c_1_2", "c_2_1"]),
        ("sample,barcode", [f"first,{cell}" for cell in CELLS], CELLS),
    ],
)
def test_the_unique_column_names_the_cells(titles, rows, cells):
    lines = [",".join([row, *map(str, counts)]) for row, counts in zip(rows, COUNTS, strict=True)]
    write({"table.csv": [",".join([titles, *SYMBOLS]), *lines]})
    assert_read("table.csv", cells=cells, clues=Clues(genes=SYMBOLS))


def test_cosmx_leaves_out_the_transcripts_outside_cells():
    write({"table.csv": ["fov,cell_ID,CD3E,LYZ", "1,0,9,9", "1,1,2,0", "1,2,0,3"]})
    assert_read("table.csv", [[2, 0], [0, 3]], ["1_1", "1_2"], ["CD3E", "LYZ"], Clues(genes=SYMBOLS))


def test_the_genes_may_be_named_in_the_last_column():
    lines = [",".join([*map(str, counts), symbol]) for counts, symbol in zip(COUNTS[::-1].T, SYMBOLS, strict=True)]
    write({"table.csv": [",".join([*CELLS, "gene"]), *lines]})
    assert_read("table.csv", COUNTS[::-1], clues=Clues(genes=SYMBOLS))


def test_what_r_writes():
    write({"table.txt": ['"CD3E" "LYZ"', r'"a \"b\"" 1e+05 2', '"c" 0 3']})
    assert_read("table.txt", [[1e5, 2], [0, 3]], ['a "b"', "c"], ["CD3E", "LYZ"], Clues(genes=SYMBOLS))


@pytest.mark.parametrize("barcodes", [[], [",,,"]])
def test_a_list_of_barcodes_without_any_name_is_called_empty(barcodes):
    write({"out/matrix.mtx": COUNTS.T, "out/features.tsv": FEATURES, "out/barcodes.tsv": barcodes})
    with pytest.raises(ValueError, match=r"barcodes\.tsv' is empty"):
        read_whole(Path("out"))
