"""Poses from events whose photons were tracked one by one."""

import numpy as np
import pytest

import learned_motion as lm
from learned_motion.core.poses import moved, nearest_rigid
from learned_motion.corrections.pose.smoother import smoothed
from learned_motion.corrections.pose.tracking import find_course
from learned_motion.corrections.randoms import Randoms

ZYX = [2, 1, 0, 3]


def course_of(simulated):
    scan = simulated.study.scan
    return find_course(scan, Randoms.from_delayeds(scan.scanner, scan.delayeds.events))


def error_mm(simulated, course):
    """The mean distance from the true places, after the best change of axes."""
    true = np.tile(np.eye(4), (len(simulated.poses), 1, 1))
    true[:, :3] = simulated.poses
    true, found = true[:, ZYX][:, :, ZYX], course.poses.at(simulated.study.scan.times)
    found = found @ nearest_rigid((np.linalg.inv(found) @ true).mean(0))
    points = course.probes.numpy()
    return np.linalg.norm(moved(found, points) - moved(true, points), axis=2).mean()


def test_the_smoother_is_steady_at_rest_and_sharp_at_a_jerk():
    truth = np.outer(np.arange(200) >= 120, [8.0, -6, 0, 0, 3, 0])
    noisy = truth + np.random.default_rng(0).standard_normal(truth.shape)
    error = smoothed(noisy, np.ones(200), np.zeros((200, 1))) - truth
    assert np.abs(error).max() < 1
    assert error.std() < 0.2


def test_the_smoother_bridges_windows_without_counts():
    values, weights = np.full((40, 6), 2.0), np.ones(40)
    values[:10], weights[:10] = 1e3, 0
    found = smoothed(values, weights, np.zeros((40, 1)))
    assert found == pytest.approx(np.full((40, 6), 2.0), abs=0.01)


def test_the_smoother_tells_a_jerk_from_what_a_tracer_feigns():
    truth = np.outer(np.arange(200) >= 120, [5.0, 0, 0, 0, 0, 0])
    tracer = 3 * np.tanh((np.arange(200) - 90) / 40)[:, None]
    values = truth + tracer * [-2, 1, 0, 0, 1, 0]
    values += np.random.default_rng(0).standard_normal(truth.shape)
    assert np.abs(smoothed(values, np.ones(200), tracer) - truth).mean(0).max() < 0.4
    assert np.abs(smoothed(values, np.ones(200), 0 * tracer) - truth).mean(0).max() > 2


def test_a_shift_and_breathing_are_told_apart():
    simulated = lm.simulate_events(size=24, counts=4e5, durations=[40], shift=(14, 0, -10, 0, 0, 0))
    course = course_of(simulated)
    assert error_mm(simulated, course) < 3
    signal = course.breathing.signal.at(simulated.study.scan.times)
    assert np.corrcoef(signal, simulated.amplitudes)[0, 1] > 0.9


def test_a_tracer_that_moves_on_is_no_pose():
    still = lm.simulate_events(size=24, counts=3e5, durations=[60], motion_scale=0, dynamic=True)
    assert course_of(still).poses is None
