"""`hb.read_prior`: a prior that ebFRET learned."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hbjax.ensemble import HMMDistribution
from hbjax.families import Dirichlet, NormalGamma
from hbjax.io.formats.detection import unpacked
from hbjax.io.formats.ebfret import PRIOR_FIELDS, saved_priors
from hbjax.model.data_checks import check_distribution
from hbjax.model.description import MAX_STATES
from hbjax.support.files.atomic import PathLike
from hbjax.support.files.errors import FileError, blamed_on
from hbjax.support.files.matlab import is_mat, load_mat
from hbjax.support.files.source import Source
from hbjax.support.files.text import load_json


def read_prior(path: PathLike, num_states: int | None = None) -> HMMDistribution:
    """Read the prior that ebFRET learned, from its session or SMD file.

    Args:
        path: a MATLAB or JSON file that ebFRET saved after a run.
        num_states: which prior to take, since a session may hold one for each number of states. None takes
            the only one.

    Returns:
        The prior, for `prior` or `start` in `hb.fit`.
    """
    source = unpacked(Source(Path(path).expanduser()))
    with blamed_on(source, "ebFRET"):
        tree = (
            load_mat(source)
            if is_mat(source)
            else load_json(source, None)
            if b"{" in source.read(64)
            else None
        )
        priors = {np.size(prior["mu"]): prior for prior in saved_priors(tree)}
        if not priors:
            raise FileError(
                source, "it holds no prior. Give a session or an SMD that ebFRET saved after a run."
            )
        size = next(iter(priors)) if num_states is None and len(priors) == 1 else num_states
        if size not in priors:
            raise FileError(
                source, f"it has priors for {', '.join(map(str, priors))} states. Choose with num_states."
            )
        if size > MAX_STATES:
            raise FileError(source, f"its prior has {size} states, and the limit is {MAX_STATES}.")
        initial, transition, *emission = (
            np.ravel(np.array(priors[size][name], float)) for name in PRIOR_FIELDS
        )
        prior = HMMDistribution(
            Dirichlet(initial), Dirichlet(transition.reshape(size, size)), NormalGamma.from_wishart(*emission)
        )
        check_distribution("its prior", prior, size)
    return prior
