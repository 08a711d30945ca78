"""The paper's simulation."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import stats
from scipy.special import expit

from sc_droplasso import _checks


def simulate(
    n_cells: int = 500,
    *,
    n_genes: int = 100,
    n_informative: int = 10,
    effect: float = 0.05,
    keep_prob: float = 0.8,
    correlation: float = 0.5,
    rng: int | np.random.Generator | None = 0,
) -> AnnData:
    """Simulate correlated counts, labels that depend on a few genes, and dropout, as Khalfaoui and Vert (2018) do.

    The clean counts `z` are Poisson with mean 1, tied together by a Gaussian copula. A cell's label is 1 with
    probability `sigmoid(w @ z)`. Then each count is kept, or set to zero.

    Parameters
    ----------
    n_cells
        The paper trains on 100 and tests on 400.
    n_genes
        All genes.
    n_informative
        The first genes, whose true weight is `effect`. The others' is 0.
    effect
        The paper's 0.05 is a weak signal: the true model has an AUC of about 0.6.
    keep_prob
        The probability that a count is kept: the paper's `q`.
    correlation
        Between any two genes, in the copula.
    rng
        A seed or a generator.

    Returns
    -------
    The counts after dropout in `X`, their `log1p` in `layers["log1p"]`, the counts before dropout in
    `layers["clean"]`, the labels `"0"` and `"1"` in `obs["label"]`, and the weights in `var["true_weight"]`.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(200, keep_prob=0.4)
    >>> adata.shape, int((adata.var["true_weight"] != 0).sum())
    ((200, 100), 10)
    """
    shape = _checks.whole("n_cells", n_cells, 1), _checks.whole("n_genes", n_genes, 1)
    informative = np.arange(n_genes) < _checks.whole("n_informative", n_informative, 0, n_genes)
    weight = informative * _checks.number("effect", effect, -np.inf)
    _checks.number("keep_prob", keep_prob, 0, 1, above=True)
    _checks.number("correlation", correlation, 0, 1)
    generator = np.random.default_rng(_checks.seed(rng))

    shared = generator.standard_normal((n_cells, 1))
    own = generator.standard_normal(shape)
    latent = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    # Comparing with the Poisson distribution's steps is its quantile function, many times faster.
    clean = np.searchsorted(stats.norm.isf(stats.poisson.sf(np.arange(25), 1)), latent).astype(np.float32)
    label = generator.random(n_cells) < expit(clean @ weight)
    counts = clean * (generator.random(shape) < keep_prob)
    obs = pd.DataFrame(index=[f"cell{i}" for i in range(n_cells)])
    obs["label"] = pd.Categorical.from_codes(label.astype(int), ["0", "1"])
    var = pd.DataFrame({"true_weight": weight}, index=[f"gene{j}" for j in range(n_genes)])
    return AnnData(counts, obs=obs, var=var, layers={"clean": clean, "log1p": np.log1p(counts)})
