"""``cov_type="jackknife_rao_shao"`` and ``"replicate"``: redo everything in each replicate."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm  # tqdm.auto warns on import in a notebook without widgets

from survey_ee._arrays import Array
from survey_ee._errors import ColumnFailure, warn
from survey_ee.design.chain import Chain
from survey_ee.design.schemes import Created, Jackknife, Scheme
from survey_ee.equations.statistic import Statistic
from survey_ee.variance import delete_one
from survey_ee.variance.options import Options

PROGRESS_DELAY = 2.0  # seconds before a bar appears


def jackknife(chain: Chain, statistic: Statistic, options: Options) -> Array:
    assert chain.structure is not None
    return _covariance(
        chain,
        statistic,
        Jackknife(chain.base, chain.structure, chain.active_rows(statistic.weights)),
        options,
    )


def replicates(chain: Chain, statistic: Statistic, options: Options) -> Array:
    scheme = chain.scheme(chain.active_rows(statistic.weights))
    assert scheme is not None
    return _covariance(chain, statistic, scheme, options)


def _covariance(chain: Chain, statistic: Statistic, scheme: Scheme, options: Options) -> Array:
    if isinstance(scheme, Created) and len(scheme.structure.stages) > 1:
        warn(
            "Replicates see the first stage's fpc only, and leave out the variance within PSUs that it "
            "removes. Use cov_type='jl_greg' unless the first stage's sampling fraction is small."
        )
    values = np.empty((len(scheme), len(statistic.value)))
    with tqdm(total=len(scheme), desc="replicates", delay=PROGRESS_DELAY, leave=False) as bar:
        for which, result in _blocks(chain, statistic, scheme, options):
            if isinstance(result, ColumnFailure):
                raise scheme.failure(which, result)
            values[which] = result
            bar.update(len(result))
    statistic.replicated[_kind(chain, scheme, options)] = values
    if (undefined := np.isnan(values) & ~np.isnan(statistic.value)).any():
        warn(
            f"{scheme.name(int(np.argmax(undefined.any(axis=1))))} leaves an estimate without any weight, so "
            f"{undefined.any(axis=0).sum():,} standard errors are NaN. Merge small domains, or use "
            "cov_type='jl_greg' or Fay's replicates."
        )
    center = values[scheme.rscales > 0].mean(axis=0) if scheme.center == "mean" else statistic.working_value
    deviations = (values - center) * np.sqrt(scheme.scale * scheme.rscales)[:, None]
    return deviations.T @ deviations


def _kind(chain: Chain, scheme: Scheme, options: Options) -> Hashable:
    """What tells one replication of a statistic from another: the steps that are frozen differ in type."""
    return scheme.method, options.one_step, *map(type, chain.steps)


def _blocks(
    chain: Chain, statistic: Statistic, scheme: Scheme, options: Options
) -> Iterable[tuple[slice, Array | ColumnFailure]]:
    sums = statistic.row_sums(options.one_step)
    if isinstance(scheme, Jackknife) and sums is not None and delete_one.applies(chain):
        return delete_one.replicates(chain, statistic.weights, sums, scheme)
    # The blocks do not depend on n_jobs, so neither do the results.
    blocks = scheme.blocks(max(len(chain.base), len(statistic.weights)))
    run = Parallel(options.n_jobs, return_as="generator")
    fits = None if statistic.fit is None else statistic.fit.replicated.get(_kind(chain, scheme, options))
    tasks = (delayed(_run_block)(chain, statistic, scheme, which, options.one_step, fits) for which in blocks)
    return zip(blocks, run(tasks), strict=True)


def _run_block(
    chain: Chain, statistic: Statistic, scheme: Scheme, which: slice, one_step: bool, fits: Array | None
) -> Array | ColumnFailure:
    """A failure is returned, so that the first one is reported whichever worker ends first."""
    try:
        block = chain.forward(scheme.weights(which))
        return statistic.replicate(block if fits is None else replace(block, fits=fits[which]), one_step)
    except ColumnFailure as failure:
        return failure
