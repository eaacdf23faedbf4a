"""How often the 95% intervals hold the truth, over many simulated ensembles.

python -m benchmarks.coverage [--ensembles 200] [SETTING ...]
"""

import argparse
from typing import NamedTuple

import numpy as np

import hbjax as hb
from benchmarks.truth import ensemble_rates, equilibrium, generator, molecules


class Setting(NamedTuple):
    """Molecules that `differ` have rates that vary by 40%, and levels that vary by half the noise."""

    differ: bool
    rates: tuple = ((0, 0.04), (0.07, 0))
    levels: tuple = (0.3, 0.7)
    noise: float = 0.08
    num_traces: int = 30
    num_frames: int = 128
    blur: bool = False


_THREE = {
    "rates": ((0, 0.03, 0.02), (0.02, 0, 0.04), (0.05, 0.015, 0)),
    "levels": (0.2, 0.5, 0.8),
    "noise": 0.06,
}

SETTINGS = {
    "alike": Setting(False),
    "differ": Setting(True),
    "differ, blur, K = 3": Setting(True, **_THREE, blur=True),
    "differ, 2.5 noises apart": Setting(True, noise=0.16),
    "differ, 8 traces": Setting(True, num_traces=8),
    "one trace": Setting(False, num_traces=1, num_frames=1000),
}


def coverage(setting, num_ensembles, **options):
    """For each kind of result, the fraction of all its intervals that held the truth."""
    rates, rng = generator(setting.rates), np.random.default_rng(0)
    spreads = {"rate_spread": 0.4 * setting.differ, "level_spread": setting.noise / 2 * setting.differ}
    model = (rates, setting.levels, setting.noise)
    # Molecules that are slow to leave a state spend more time in it, so they count for more in its rates.
    ensemble = generator(ensemble_rates(rng, rates, spreads["rate_spread"], 20_000))
    truths = {
        "rates": np.where(rates > 0, ensemble, np.nan),
        "levels": np.array(setting.levels),
        "occupancies": equilibrium(ensemble),
        "lifetimes": -1 / np.diag(ensemble),
        "stationary": equilibrium(ensemble),
    }
    hits = {name: [] for name in truths}
    for _ in range(num_ensembles):
        lengths = [setting.num_frames] * setting.num_traces
        traces, _ = molecules(rng, *model, lengths, blur=setting.blur, **spreads)
        fit = hb.fit(
            [x.astype("float32") for x in traces], len(rates), blur=setting.blur, plain=True, **options
        )
        for name, truth in truths.items():
            interval = getattr(fit, name)()
            hits[name].append(((interval.lower <= truth) & (truth <= interval.upper))[~np.isnan(truth)])
    return {name: float(np.mean(found)) for name, found in hits.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", default=list(SETTINGS))
    parser.add_argument("--ensembles", type=int, default=200)
    options = parser.parse_args()
    print("| Molecules | Rates | Levels | Occupancies | Lifetimes | Equilibrium |\n|---|---|---|---|---|---|")
    for name in options.settings:
        found = coverage(SETTINGS[name], options.ensembles)
        print(f"| {name} | " + " | ".join(f"{share:.1%}" for share in found.values()) + " |", flush=True)


if __name__ == "__main__":
    main()
