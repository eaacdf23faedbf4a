"""One fit, however its traces are divided: among threads, devices or processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hbjax as hb
from hbjax.chains.lanes import plan_lanes
from hbjax.ensemble import blocks
from hbjax.inference import layout
from hbjax.numerics.ragged import Ragged
from hbjax.support import devices
from tests.fitting import fit_on_devices
from tools.pages import examples_of

TINY = True


@pytest.fixture(scope="module")
def on_one_device():
    return fit_on_devices.results(fit_on_devices.ensemble(), None)


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def together(num_devices, *commands):
    """What each of several Python processes prints."""
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(num_devices),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    started = [
        subprocess.Popen(
            [sys.executable, *map(str, command)],
            env=direct | settings,
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
        )
        for command in commands
    ]
    try:
        printed = [process.communicate(timeout=900)[0].decode() for process in started]
        assert [process.returncode for process in started] == [0] * len(started)
    finally:
        for process in started:
            process.kill()
    return printed


def run(folder, num_devices, *processes):
    paths = [folder / f"{rank}.json" for rank in range(len(processes))]
    commands = [
        ["-m", fit_on_devices.__name__, path, *rest] for path, rest in zip(paths, processes, strict=True)
    ]
    together(num_devices, *commands)
    return [json.loads(path.read_text()) for path in paths]


def assert_agree(parts, expected):
    for name, one in expected.items():
        assert one["sound"] and all(part[name]["sound"] for part in parts)
        for part in parts:
            assert part[name]["whole"] == parts[0][name]["whole"]
        np.testing.assert_allclose(parts[0][name]["whole"], one["whole"], rtol=0, atol=1e-4)
        own = np.concatenate([part[name]["own"] for part in parts])
        np.testing.assert_allclose(own, one["own"], rtol=0, atol=1e-4)


@pytest.mark.slow
def test_four_devices_and_two_processes_agree_with_one_device(on_one_device, tmp_path):
    assert min(on_one_device["mixture"]["whole"][3:5]) > 0.4
    (alone,) = run(tmp_path, 4, [])
    assert alone["devices"] == 4
    assert_agree([alone["fits"]], on_one_device)

    port = free_port()
    first, second = run(tmp_path, 1, [port, 0], [port, 1])
    assert first["devices"] == 2
    assert_agree([first["fits"], second["fits"]], on_one_device)

    # Each process has 32 chains. No collective within a step has an axis of them.
    assert {kind for kind, _ in first["collectives"]} == {"all-reduce"}
    assert max(size for _, sizes in first["collectives"] for size in sizes) < 32

    assert "Process 1 refused" in first["refusals"][0] and "No trace has an observed" in second["refusals"][0]
    for _, differing, grouped in first["refusals"], second["refusals"]:
        assert "The processes differ" in differing and "groups cannot be used" in grouped


@pytest.mark.long
def test_the_guides_programs_run(tmp_path):
    rng, levels = np.random.default_rng(0), np.array([0.2, 0.5, 0.8])
    for rank, count in enumerate((7, 5)):
        (tmp_path / f"experiment/part{rank}").mkdir(parents=True)
        fret = levels[np.arange(120) // 20 % 3] + rng.normal(0, 0.04, (count, 120))
        np.save(tmp_path / f"experiment/part{rank}/fret.npy", fret)
    np.save(tmp_path / "experiment/fret.npy", fret)
    address = f"127.0.0.1:{free_port()}"
    before = f"from {fit_on_devices.__name__} import keep_to_loopback; keep_to_loopback({address!r})\n"
    alone, several = (
        ["-c", f"{before}import os; os.chdir({str(tmp_path)!r})\n{example['code']}print(*fit.means)"]
        for example in examples_of("docs/guides/scaling.md")
    )
    printed = together(2, alone) + together(1, *([*several, address, 2, rank] for rank in range(2)))
    found = [text.splitlines()[-1].split() for text in printed]
    np.testing.assert_allclose(np.array(found, float), [levels] * 3, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hierarchical", "shared"])
def test_a_gpus_layout_gives_the_same_fit(on_one_device, name, monkeypatch):
    plans = []

    def as_on_a_gpu(chains, longest, platform, total):
        plans.append(plan_lanes(chains, longest, "gpu", 4096))
        return plans[-1]

    monkeypatch.setattr(layout, "plan_lanes", as_on_a_gpu)
    found = fit_on_devices.results(fit_on_devices.ensemble(), None, [name])
    assert_agree([found], {name: on_one_device[name]})
    assert plans and all(plan.fixed for plan in plans)


def test_small_data_stay_on_the_cpu_unless_a_device_was_chosen(monkeypatch):
    monkeypatch.setattr(devices, "default_device", lambda: "a GPU")
    cpu = jax.devices("cpu")[0]
    assert devices.device_for(80_000) == cpu and devices.device_for(10**6) == "a GPU"
    with jax.default_device(cpu):
        assert devices.device_for(80_000) == "a GPU"


@pytest.mark.parametrize("seed", range(10))
def test_every_chain_is_dealt_once_to_the_device_that_has_its_trace(seed):
    rng = np.random.default_rng(seed)
    count, num_devices, copies = rng.integers(1, 60), rng.integers(2, 6), rng.integers(1, 4)
    device = rng.integers(num_devices, size=count)
    dealt, slots = layout._deal(device, num_devices, 64, copies)
    chains = np.arange(64 * copies)
    real = chains % 64 < count
    np.testing.assert_array_equal(dealt.ravel()[slots], np.where(real, chains, -1))
    np.testing.assert_array_equal(slots[real] // dealt.shape[1], np.tile(device, copies))
    assert np.sum(dealt >= 0) == count * copies


READING = """
import sys, jax, numpy as np, hbjax as hb

jax.config.update("jax_default_device", jax.devices()[1])
np.save(sys.argv[1], np.random.default_rng(0).uniform(100, 200, (3, 50)))
read = hb.read(sys.argv[1])
made = hb.fret_traces(read.to_list(), read.to_list())
print({device.id for array in jax.live_arrays() for device in array.devices()}, (made.values + 1).device.id)
"""


def test_reading_puts_nothing_on_the_default_device(tmp_path):
    """The second of two CPU devices stands for a GPU. The traces still go there when they are used."""
    assert together(2, ["-c", READING, tmp_path / "traces.npy"]) == ["{0} 1\n"]


def test_short_traces_get_short_blocks_in_a_large_ensemble(monkeypatch):
    monkeypatch.setattr(blocks, "ONE_SHAPE_FRAMES", 10_000)
    lengths = np.array([5, 2000, 100, 600, 0, *[120] * 40])
    values = np.where(np.arange(2000) < lengths[:, None], np.arange(45.0)[:, None], np.nan)

    def totals(posterior, frames):
        return frames.values.sum(1) + posterior, np.full(len(posterior), frames.mask.shape[1])

    found = blocks.in_blocks(totals, np.arange(45), Ragged.of_padded(values, lengths), lengths, np.arange(45))
    chains, sums, sizes = (np.concatenate(part) for part in zip(*((c, *r) for c, r in found), strict=True))
    assert sorted(chains) == list(range(45)) and set(sizes) == {128, 2048}
    np.testing.assert_array_equal(sums, chains * (lengths[chains] + 1))


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (4, "list of JAX devices"),
        ([], "list of JAX devices"),
        ("gpu", "list of JAX devices"),
        (None, "distinct"),
    ],
)
def test_bad_devices(devices, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hb.fit(
            fit_on_devices.ensemble(),
            2,
            devices=jax.devices()[:1] * 2 if devices is None else devices,
            plain=True,
        )
