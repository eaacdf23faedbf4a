"""What the instrument adds to a signal: offsets, gains, a baseline, a filter, and noise with memory.

Each is undone before the hidden Markov model sees the frames, by a map whose Jacobian is known:

    recorded -> steadied -> unfiltered -> less the baseline, over the gain -> less the predicted noise

So the bound on the corrected frames, plus `Instrument.log_weight`, is a bound on the recorded ones, and every
other part of a fit works unchanged. The updates are pure functions of the expected paths. They run on the
host, since a transform of each trace's own length would need a compiled program for each length.
"""
