from dataclasses import replace

import numpy as np
import pytest

from learned_motion.acquisitions.events.events import Events, TimedEvents
from learned_motion.acquisitions.events.isotopes import Isotope
from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.core.errors import InputError
from learned_motion.corrections.breathing import signal as module
from learned_motion.corrections.breathing.gating import assign_gates
from learned_motion.corrections.breathing.given import match_signal
from learned_motion.corrections.breathing.signal import Signal, find_breathing
from learned_motion.corrections.decay import exposures, unit_of

AROUND, RINGS = 96, 24


def breath(times):
    return np.sin(np.pi * (times / 4.3 + 0.2 * np.sin(times / 7))) ** 4 * (
        1 + 0.2 * np.sin(times / 5)
    )


@pytest.fixture(scope="module")
def scan_of(rings):
    """Return a function that scans a still body and a ball at the height `z(time)`."""

    def scan_of(z, timed=True, seconds=50, share=lambda times: 0.4):
        random = np.random.default_rng(0)
        edges = np.arange(0, seconds + 0.01, 0.05)
        times = np.sort(random.uniform(0, seconds, int(8000 * seconds)))
        places = random.uniform(-1, 1, (len(times), 3)) * (95, 90, 130)
        ball = random.random(len(times)) < share(times)
        places[ball] = random.normal(0, 22, (ball.sum(), 3)) + np.array([0, 10, -50])
        places[ball, 0] += z(times[ball])
        angle = random.uniform(0, np.pi, len(times))
        way = np.stack([np.sin(angle), np.cos(angle)], 1)
        along = (places[:, 1:] * way).sum(1)
        middle = places[:, 1:] - along[:, None] * way
        half = np.sqrt(300**2 - (middle**2).sum(1))[:, None] * way
        ring = np.floor((places[:, 0] / 192 + 0.5) * RINGS).astype(int).clip(0, RINGS - 1)
        ends = (np.arctan2(*(middle + side * half).T) / (2 * np.pi) % 1 for side in (-1, 1))
        first, second = (ring * AROUND + (turn * AROUND).astype(int) % AROUND for turn in ends)
        bins = ((along + random.normal(0, 25, len(times))) // 25 + 12).astype(int).clip(0, 23)
        tof = TimeOfFlight.from_edges(np.linspace(-300, 300, 25), 60) if timed else None
        scanner = CrystalScanner.of(rings(300, 192, AROUND, RINGS), tof=tof)
        prompts = TimedEvents(Events.of(first, second, bins * timed), np.searchsorted(times, edges))
        return ListModeScan(scanner, np.stack([edges[:-1], edges[1:]], 1), prompts)

    return scan_of


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("towards_feet", [1, -1])
def test_the_signal_rises_as_organs_move_towards_the_feet(scan_of, timed, towards_feet):
    signal = find_breathing(scan_of(lambda t: 20 - 18 * towards_feet * breath(t), timed)).signal
    assert towards_feet * np.corrcoef(signal.values, breath(signal.times))[0, 1] > 0.97


def test_a_long_scan_is_followed_piece_by_piece(scan_of, monkeypatch):
    monkeypatch.setattr(module, "_FRAMES_AT_ONCE", 110)
    signal = find_breathing(scan_of(lambda t: -18 * breath(t))).signal
    assert np.corrcoef(signal.values, breath(signal.times))[0, 1] > 0.97


@pytest.mark.parametrize("share", [lambda t: 0.4, lambda t: 0.7 - 0.6 * np.exp(-t / 25)])
def test_neither_noise_nor_uptake_is_taken_for_breathing(scan_of, share):
    found = find_breathing(scan_of(np.zeros_like, share=share))
    assert found.signal is None
    assert abs(found.score) < 4


def paused(scan, *spans):
    """Remove the blocks and the events of each `(start, stop)`."""
    kept = ~np.any([(scan.times > start) & (scan.times < stop) for start, stop in spans], 0)
    counts = scan.prompts.counts
    events = scan.prompts.events[np.repeat(kept, counts)]
    prompts = TimedEvents(events, np.append(0, counts[kept].cumsum()))
    return replace(scan, blocks=scan.blocks[kept], prompts=prompts)


@pytest.fixture(scope="module")
def breathing(scan_of):
    scan = scan_of(lambda t: -18 * breath(t))
    return scan, find_breathing(scan)


@pytest.mark.parametrize(
    "spans", [[(0, 3), (17.1, 30.3)], [(at, at + 0.7) for at in np.arange(2, 50, 3.1)]]
)
def test_the_signal_and_the_phases_go_on_after_a_pause(breathing, spans):
    whole, scan = breathing[0], paused(breathing[0], *spans)
    signal = find_breathing(scan).signal
    assert np.corrcoef(signal.at(scan.times), breath(scan.times))[0, 1] > 0.97
    gates = assign_gates(signal, scan.times, scan.durations, "phase", 6)
    true = assign_gates(
        Signal(whole.times, breath(whole.times)), scan.times, scan.durations, "phase", 6
    )
    apart = np.abs((gates - true + 3) % 6 - 3)
    assert apart.max() <= 1 and apart.mean() < 0.3


def test_uptake_during_a_pause_is_not_taken_for_breathing(scan_of):
    scan = scan_of(np.zeros_like, share=lambda t: 0.2 + 0.3 * (t > 25))
    assert find_breathing(paused(scan, (18, 31))).signal is None


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lag", [0, 0.8, 2, -2, 4.3, -9])
def test_the_clock_and_the_sign_of_a_belt_are_found(breathing, lag, sign):
    scan, found = breathing
    times = np.arange(0, 50, 0.04)
    matched = match_signal(Signal(times, sign * breath(times - lag)), found, scan, False)
    assert np.corrcoef(matched.signal.at(scan.times), breath(scan.times))[0, 1] > 0.98
    told = " ".join(matched.notes)
    assert ("negated" in told, "clock" in told) == (sign < 0, lag != 0)


@pytest.mark.parametrize("stand_in", [-9999, 65535, 3, 0])
@pytest.mark.parametrize("share", [0.015, 0.3])
def test_stand_ins_for_missing_values_are_dropped(breathing, stand_in, share):
    scan, found = breathing
    times = np.arange(0, 50, 0.02)
    values = breath(times).round(3) - 0.5005
    values[np.random.default_rng(0).random(len(times)) < share] = stand_in
    matched = match_signal(Signal(times, values), found, scan, False)
    clean = Signal(times, breath(times)).normalised()
    assert matched.signal.at(scan.times) == pytest.approx(clean.at(scan.times), abs=0.04)


def test_a_sigh_is_no_stand_in_and_another_patients_belt_is_refused(breathing):
    scan, found = breathing
    times = np.arange(0, 50, 0.1)
    sigh = Signal(times, breath(times) * (1 + 3 * np.exp(-((times - 19.5) ** 2) / 2)))
    assert not match_signal(sigh, found, scan, False).notes
    with pytest.raises(InputError, match="does not follow"):
        match_signal(Signal(times, breath(1.2 * times + 100)), found, scan, False)


def test_a_short_scan_cannot_tell(scan_of):
    found = find_breathing(scan_of(lambda t: -18 * breath(t), seconds=2))
    assert (found.signal, found.score) == (None, None)


def test_gates_by_amplitude_have_equal_counts_and_deepen():
    times = np.arange(0, 60, 0.01)
    weights = np.exp(-times / 30)
    gates = assign_gates(Signal(times, breath(times)), times, weights, "amplitude", 6)
    assert np.bincount(gates, weights) == pytest.approx(weights.sum() / 6, rel=0.01)
    assert (np.diff(gates[np.argsort(breath(times))]) >= 0).all()


def test_gates_by_phase_follow_each_other_from_exhalation():
    times = np.arange(0, 60, 0.01)
    gates = assign_gates(Signal(times, breath(times)), times, np.ones(len(times)), "phase", 6)
    assert set(np.diff(gates)) == {0, 1, -5}
    means = np.bincount(gates, breath(times)) / np.bincount(gates)
    assert (means.argmin(), means.argmax()) == (0, 3)


def test_a_signal_of_two_levels_makes_two_gates_and_no_phase():
    times = np.arange(100.0)
    step = Signal(times, (times > 30) * 1.0)
    assert assign_gates(step, times, np.ones(100), "amplitude", 8).tolist() == step.values.tolist()
    with pytest.raises(InputError, match="two whole breaths"):
        assign_gates(step, times, np.ones(100), "phase", 8)


def test_exposures_undo_decay_and_calibration(scan_of):
    plain = scan_of(np.zeros_like, seconds=2)
    scan = replace(plain, calibration=3.0, isotope=Isotope("X", 1.0, 0.5))
    assert exposures(plain).sum() == pytest.approx(2)
    assert exposures(scan).sum() == pytest.approx(3 * 0.5 * 0.75 / np.log(2))
    assert unit_of(scan, attenuation_corrected=True) == ("Bq/ml", [])
    assert unit_of(scan, attenuation_corrected=False)[0] == "arbitrary"
    assert "no calibration" in unit_of(plain, attenuation_corrected=True)[1][0]
