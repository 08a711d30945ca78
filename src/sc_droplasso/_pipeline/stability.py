"""The stability of a fit's genes: its problem is set up again, and solved on halves."""

from sc_droplasso._components.profiles.fit import Profiler
from sc_droplasso._components.signature.negative_sampling import Samplings
from sc_droplasso._inference.stability import Resampling, Stability, measure_stability
from sc_droplasso._kernels.values import scaled_rows
from sc_droplasso._options import FitSettings
from sc_droplasso._pipeline.select import class_similarity
from sc_droplasso._selection.training import Data, problems_of, read_sample


def stability_of_fit(data: Data, settings: FitSettings, options: Resampling) -> Stability:
    """`settings` have one keep_prob, and leave nothing to cross-validate."""
    cells = read_sample(data, None, settings)
    sample = cells.sample
    (problem,) = problems_of(sample, cells.counts, cells.downsampling, settings)
    sampling = None
    if len(sample.target.classes) > 2:
        profiler = Profiler(sample, settings)
        similarity = class_similarity(
            profiler, profiler.learn(problem.scaling.gene_mask, settings.keep_probs[0]), settings.n_jobs
        )
        sampling = Samplings.of(similarity, len(problem.target.y) // len(sample.rows), is_large=False).of_fold
    groups = None if data.groups is None else data.groups[sample.rows]
    matrix = scaled_rows(*problem.scaling.apply(sample.matrix))
    return measure_stability(problem, matrix, sample.target, groups, sampling, options)
