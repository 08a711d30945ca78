import numpy as np

from sc_droplasso._data.sample import Target
from sc_droplasso._pipeline.folds import assign_folds


def test_grouped_folds_share_out_the_donors_of_each_class():
    donors = np.repeat(np.arange(20), 10)
    codes = np.random.default_rng(0).permutation(20)[donors] % 4  # Each donor has one class, each class five donors.
    target = Target("binomial", tuple("abcd"), codes, np.ones(200))
    drawn = [assign_folds(target, donors, 5, seed) for seed in range(4)]
    for folds in drawn:
        assert [np.bincount(codes[folds == fold]).tolist() for fold in range(5)] == [[10] * 4] * 5
    assert len({folds.tobytes() for folds in drawn}) == 4
