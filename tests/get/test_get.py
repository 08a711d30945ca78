import numpy as np
import pytest
from sklearn.metrics import precision_recall_fscore_support
from support import coef

import sc_droplasso as sdl


def test_the_signature_is_the_non_zero_part_of_varm(fitted):
    table = sdl.get.signature(fitted)
    for name, rows in table.groupby("group"):
        wanted = coef(fitted)[name].loc[lambda weights: weights != 0].sort_values(ascending=False)
        assert dict(zip(rows["gene"], rows["coefficient"], strict=True)) == wanted.to_dict()
        assert rows["rank"].tolist() == list(range(1, len(wanted) + 1))
        assert sdl.get.markers(fitted, n_genes=3)[name] == rows["gene"].tolist()[:3] == list(wanted.index[:3])
    assert list(sdl.get.markers(fitted, groups=["T", "B"])) == ["T", "B"]
    assert sdl.get.signature(fitted[:, :3]).equals(table)


def test_cv_results_are_scikit_learns_metrics(fitted_pbmc):
    table, obs = sdl.get.cv_results(fitted_pbmc), fitted_pbmc.obs
    assert list(table.index) == list(obs["bulk_labels"].cat.categories)
    calls = obs["bulk_labels"].to_numpy(str), obs["droplasso_cv_label"].to_numpy(str)
    wanted = precision_recall_fscore_support(*calls, labels=list(table.index), average=None, zero_division=0)
    np.testing.assert_allclose(table[["precision", "recall", "f1", "n_cells"]].T, wanted)


def test_what_is_absent_is_explained(adata):
    with pytest.raises(KeyError, match=r"tl\.fit"):
        sdl.get.signature(adata)
    sdl.tl.fit(adata, "type", alpha=0.05, key_added="mine")
    with pytest.raises(KeyError, match="'mine'"):
        sdl.get.model(adata)
    with pytest.raises(ValueError, match="not cross-validated"):
        sdl.get.cv_results(adata, key="mine")
    with pytest.raises(KeyError, match="'B', 'NK', 'T'"):
        sdl.get.markers(adata, key="mine", groups="X")
