"""Message passing on the log-weights of a chain, and such log-weights for a chain in continuous time."""

from hbjax.chains.averaging import exact_blur
from hbjax.chains.exponential import transition_matrix
from hbjax.chains.messages import ChainPosterior, forward_backward, log_normalizer
from hbjax.chains.paths import sample_path, viterbi

__all__ = [
    "ChainPosterior",
    "exact_blur",
    "forward_backward",
    "log_normalizer",
    "sample_path",
    "transition_matrix",
    "viterbi",
]
