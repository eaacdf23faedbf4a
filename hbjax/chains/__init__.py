"""Message passing on the log-weights of a chain. Nothing here knows what the states emit."""

from hbjax.chains.messages import ChainPosterior, forward_backward, log_normalizer
from hbjax.chains.paths import sample_path, viterbi

__all__ = ["ChainPosterior", "forward_backward", "log_normalizer", "sample_path", "viterbi"]
