from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sc_droplasso as sdl
from sc_droplasso._cli.main import main

MARKERS = {"B": ["GENE0", "GENE1"], "NK": ["GENE8", "GENE9"], "T": ["GENE16", "GENE17"]}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, query):
    monkeypatch.chdir(tmp_path)
    query.write_h5ad("query.h5ad")


def test_files_of_each_kind_label_as_in_python(fitted, query):
    table = fitted.to_df().groupby(fitted.obs["type"].astype(str)).mean().T
    table = pd.concat([table, table - 1], axis=1)
    table.to_csv("profiles.csv", sep=";", decimal=",")
    pd.Series(MARKERS).explode().to_csv("markers.csv", header=False)
    sdl.get.model(fitted).write("model.h5")
    cases = {"--profiles profiles.csv": table, "--markers markers.csv": MARKERS}
    cases["--model model.h5 --profiles profiles.csv --markers markers.csv"] = [fitted, table, MARKERS]
    for flags, reference in cases.items():
        assert main(f"predict query.h5ad -o labels.csv {flags}".split()) == 0
        written, wanted = pd.read_csv("labels.csv"), sdl.tl.predict(query, reference, copy=True).obs
        np.testing.assert_allclose(written["droplasso_confidence"], wanted["droplasso_confidence"], rtol=1e-5)
    files = np.array(["model.h5", "profiles.csv", "markers.csv"])
    assert written["droplasso_reference"].tolist() == files[wanted["droplasso_reference"].cat.codes].tolist()


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--profiles", "gene,B,T\nGENE0,1,2\nGENE1,NA,3\n", "line 3"),
        ("--markers", "a,b,gene\nB,x,GENE0\nB,y,GENE1\nT,y,GENE2\n", "columns 'a', 'b'"),
    ],
)
def test_a_bad_file_is_named(capsys, flag, text, message):
    Path("bad.csv").write_text(text)
    assert main(["predict", "query.h5ad", "-o", "labels.csv", flag, "bad.csv"]) == 1
    assert message in capsys.readouterr().err
    assert not Path("labels.csv").exists()


def test_a_reference_is_required(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["predict", "query.h5ad", "-o", "labels.csv"])
    assert "--model, --profiles or --markers" in capsys.readouterr().err


def test_the_fit_takes_batches():
    line = "fit query.h5ad --key type --batch-key donor --alpha 0.05 -o model.h5"
    assert main(line.split()) == 0
    assert sdl.read_model("model.h5").info["options"]["batch_key"] == "donor"
