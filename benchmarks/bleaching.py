"""How often `hb.clean` cuts a simulated raw trace within 2 frames of its bleaching step.

python -m benchmarks.bleaching
"""

import numpy as np

import hbjax as hb

BACKGROUND = (230.0, 180.0)


def raw_ensemble(seed, contrast, *, number=200, frames=400, leakage=0.0, gamma=1.0, levels=(0.3, 0.75)):
    """Raw traces, the frames before either dye bleaches, and the true FRET.

    `contrast` is a typical molecule's summed intensity over the noise of that sum. Half of the noise's
    variance is the camera's, and the rest grows with the signal. Molecules and their backgrounds differ.
    """
    rng = np.random.default_rng(seed)
    time = np.arange(frames)
    fret = np.take(levels, np.cumsum(rng.random((number, frames)) < 0.05, 1) % len(levels))
    donor_life, acceptor_life = 10 + rng.exponential(frames / 2, (2, number, 1)).astype(int)
    transfer = fret * (time < acceptor_life)
    brightness = 500 * rng.lognormal(0, 0.15, (number, 1)) * (time < donor_life)
    donor = brightness * (1 - transfer)
    signals = np.array([donor, gamma * brightness * transfer + leakage * donor])
    noise = 500 / contrast * np.sqrt(0.25 + 0.5 * signals / 500)
    background = np.reshape(BACKGROUND, (2, 1, 1)) + rng.normal(0, 10, (2, number, 1))
    ends = np.minimum(np.minimum(donor_life, acceptor_life)[:, 0], frames)
    return hb.fret_traces(*rng.normal(signals + background, noise)), ends, fret


def share_found(cleaned, ends):
    """The fraction of molecules whose last kept frame lies within 2 of the truth."""
    found = np.zeros(len(ends), int)
    for name, length in zip(cleaned.names, np.asarray(cleaned.lengths), strict=True):
        molecule, _, start = name.partition("@")
        found[int(molecule)] = int(start or 0) + length
    return np.mean(np.abs(found - ends) <= 2)


def main():
    print("signal over noise   within 2 frames")
    for contrast in (20, 10, 7, 5, 4, 3):
        traces, ends, _ = raw_ensemble(0, contrast, number=1000)
        print(f"{contrast:17}{share_found(hb.clean(traces), ends):18.1%}")


if __name__ == "__main__":
    main()
