"""All that is rigid in a scan of events: the pose in time, and the CT's.

The work is done in the patient's mean pose, to which the lines and the mu-map are moved. Only the
last image lies on a grid that is turned as the CT was, so that it needs no resampling.
"""

import zlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.listmode.coarse import coarse_grid, with_whole_body
from learned_motion.api.listmode.gated import Blocks, GatedScan
from learned_motion.api.listmode.lying import Lying, find_lying, fitted_grid
from learned_motion.api.listmode.outline import image_grid
from learned_motion.api.listmode.sorting import Sorting
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.motion import Motion, MotionModel, State, voxel_sizes
from learned_motion.core.poses import Matrices, Poses, moved, nearest_rigid
from learned_motion.core.result import Result
from learned_motion.corrections.breathing.signal import Finding
from learned_motion.corrections.pose.tracking import Course, find_course, posed
from learned_motion.corrections.surroundings import axial_axis, map_on
from learned_motion.deform.fields import inverse
from learned_motion.deform.resampling import resample
from learned_motion.motion.models.rigid import placed
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.source import Source
from learned_motion.solvers.em.state import SavedState

_EVENTS_THAT_TELL_SCANS_APART = 50_000
# With fewer events, that they show no motion says nothing against a tracker.
_EVENTS_THAT_SHOW_MOTION = 1_000_000


@dataclass(frozen=True, eq=False)
class Posed(MotionModel):
    """The `poses`, and then a deformation that was found where `frame` takes the image."""

    poses: Poses
    frame: Matrices
    deformation: MotionModel | None

    def to_reference(self, points: Tensor, state: State) -> Tensor:
        points = self.poses.to_reference(points, state)
        if self.deformation is None:
            return points
        turn, shift = points.new_tensor(self.frame[:3, :3]), points.new_tensor(self.frame[:3, 3])
        return points + self.deformation.moves_of(points @ turn.T + shift, state).to(points) @ turn


class Posture:
    """What a source needs to follow the pose.

    Attributes:
        study: with its prompts' lines moved to the mean pose.
        breathing: what the events show of it beside the poses, if those were looked for.
    """

    def __init__(self, study: ListModeStudy, source: Source) -> None:
        self.study = self.given = study
        self.breathing: Finding | None = None
        self._settings, context = source.settings, source.context
        self._poses: Poses | None = None
        self._lying, self._searches = Lying(torch.eye(4).double()), context.estimator is not None
        self._tracker = tracker = None if context.motion.kind == "none" else study.poses
        if tracker is not None and context.model is not None:
            raise InputError("Give the study's 'poses' or your own motion model, not both.")
        if tracker is None and not self._searches:
            return
        blocks = np.zeros(len(study.scan.blocks), np.int64)
        whole = GatedScan(study.scan, Sorting(blocks, np.zeros(len(blocks))))
        self._state = self._saved(whole, source)
        course = self._state.once("course", Course, partial(find_course, study.scan, whole.randoms))
        self.breathing, self._poses, self._probes = course.breathing, course.poses, course.probes
        start = np.eye(4) if self._poses is None else np.linalg.inv(self._poses.matrices[0])
        if tracker is not None:
            start = self._mean(tracker.at(study.scan.times))
            self._poses = Poses(tracker.times, tracker.matrices @ np.linalg.inv(start))
            self._check_tracker(course.poses)
        self._lying = Lying(torch.tensor(start))
        if self._poses is not None:
            self.study = replace(study, scan=posed(study.scan, self._poses, self._probes.numpy()))

    @property
    def is_moved(self) -> bool:
        return self._poses is not None or not self._lying.is_as_given

    def with_mu_map(self, gated: GatedScan, as_in_ct: Blocks) -> tuple[ListModeStudy, bool]:
        """Return the study with its map as the patient lay, and whether it was completed."""
        study, expected = self.study, self._lying
        if study.grid_given:
            study = replace(study, grid=self._aside(study.grid))
        find = partial(find_lying, gated=gated, start=self._frame, settings=self._settings)
        complete = partial(with_whole_body, gated=gated, blocks=as_in_ct, settings=self._settings)
        if self._searches and study.mu_map is not None and study.mu_map_matches == "unknown":
            self._lying = self._state.once("lying", Lying, partial(find, study))
        whole = complete(lying := self._lying.applied_to(study))
        if whole is not lying and not self._lying.is_like(expected):
            # A map that lacks an arm fits better aside. Only a whole one can tell.
            other = complete(expected.applied_to(study))
            again = self._state.once("lying_whole", Lying, partial(find, other, start=np.eye(4)))
            if again.is_as_given:
                self._lying, whole = expected, other
        if study.grid_given:
            whole = replace(whole, grid=self._aside(self.study.grid))
        return whole, whole.mu_map is not lying.mu_map

    def last_grid(self, whole: ListModeStudy, grid: Grid) -> Grid:
        """Return the image's grid in the mean pose, with all planes that come into view."""
        if self._poses is None and np.array_equal(self._frame, np.eye(4)):
            self._grid = grid
            return grid
        back: Matrices = np.linalg.inv(self._frame)
        in_ct = whole.mu_map and replace(whole.mu_map, grid=placed(whole.mu_map.grid, back))
        own = image_grid(replace(self.given, mu_map=in_ct))
        probes, table = self._probes.numpy(), self.study.scan.prompts.events.poses
        rim = np.concatenate([probes + (probes - probes.mean(0)) / 3] * 2)
        rim[:, 0] = np.repeat([it[0] for it in self.given.grid.bounds], len(probes))
        poses = np.eye(4) if table is None else table.typical
        planes = moved(np.linalg.inv(self._frame @ own.affine) @ poses, rim)[..., axial_axis(own)]
        count = own.shape[axial_axis(own)]
        first, last = min(round(planes.min() + 0.5), 0), max(round(planes.max() + 0.5), count)
        self._grid = own.planes(axial_axis(own), first, last)
        return placed(self._grid, self._frame)

    def unaligned(self, grid: Grid) -> Tensor | None:
        """Return the mu-map as it was given."""
        mu_map = self.given.mu_map
        return None if mu_map is None else map_on(mu_map, grid)

    def added_to(self, result: Result) -> Result:
        """Give the result its poses, and the coordinates of the CT."""
        scan, frame = self.given.scan, self._frame
        times = np.arange(np.floor(scan.blocks[0, 0]), scan.blocks[-1, 1] + 1)
        poses = Poses(times, np.tile(frame, (len(times), 1, 1)))
        if (own := self._poses) is not None:
            within = (times[0] <= own.times) & (own.times <= times[-1])
            times = np.union1d(times, own.times[within].round(3))
            poses = Poses(times, own.at(times) @ frame)
        result = result.updated(poses=poses, details=result.details | {"pose": self._details()})
        if not self.is_moved:
            return result
        grid, motion, on_ct = self._grid, result.motion, result.on_ct
        result = result.updated(given_mu_map=self.unaligned(result.grid))
        if on_ct is not None and self._lying.field is not None:
            around = fitted_grid(self.given)
            field = self._lying.field_on(self.given, around)
            back = inverse(field[None] / voxel_sizes(around, field), tolerance=0.01)[0]
            to_ct = Motion.from_voxels(around, back[None]).field_on(grid, State(0))
            on_ct = resample(on_ct, grid, grid, field=to_ct)
        return result.updated(
            grid=grid,
            on_ct=on_ct,
            motion=motion and Motion(grid, motion.by_gate, motion.action),  # type: ignore[arg-type]
            motion_model=Posed(poses, frame, result.motion_model),
        )

    @property
    def _frame(self) -> Matrices:
        """It takes a point of the image to the mean pose."""
        return np.asarray(self._lying.matrix.numpy())

    def _aside(self, grid: Grid) -> Grid:
        """Shift a user's grid, which holds the CT's patient, sideways with the patient."""
        shift = (moved(self._frame, grid.centre[None])[0] - grid.centre) * (0, 1, 1)
        return replace(grid, origin=tuple(grid.origin + shift))

    def _mean(self, matrices: Matrices) -> Matrices:
        mean = np.average(matrices, 0, self.given.scan.prompts.counts)
        return nearest_rigid(mean, self._probes.mean(0))

    def _distances(self, one: Poses | None, other: Poses | None = None) -> Any:
        """Return how far apart two courses put the body in each block; None is the mean pose."""
        probes, times = self._probes.numpy(), self.given.scan.times
        places = [probes if it is None else moved(it.at(times), probes) for it in (one, other)]
        return np.linalg.norm(places[0] - places[1], axis=-1).mean(-1) + 0 * times

    def _check_tracker(self, found: Poses | None) -> None:
        """Refuse a tracker's poses that leave more motion than no poses would."""
        scan = self.given.scan
        can_tell = found or len(scan.prompts) > _EVENTS_THAT_SHOW_MOTION
        if "poses" in self.given.insist or not can_tell:
            return
        before, after = (
            np.average(self._distances(found, it), weights=scan.prompts.counts)
            for it in (None, self._poses)
        )
        if after > before + scan.scanner.pitch / 5:
            raise InputError(
                f"The events show {before:.1f} mm of motion, and {after:.1f} mm with the study's "
                "'poses'. Each row must take a point of the image to where it was, in LPS mm, and "
                "count seconds from the start of the scan. Leave the key out to find the poses in "
                "the events, or add 'insist: [poses]'."
            )

    def _details(self) -> dict[str, Any]:
        details: dict[str, Any] = {"moves": self._poses is not None}
        if self.breathing is None:
            return details | {"source": "none"}
        counts, distances = self.given.scan.prompts.counts, self._distances(self._poses)
        probes, field = self._probes.numpy(), self._lying.field
        has_ct = self.given.mu_map is not None
        apart = np.linalg.norm(moved(self._frame, probes) - probes, axis=1).mean()
        turn = np.arccos(np.clip((np.trace(self._frame) - 2) / 2, -1, 1))
        sizes = {
            "mean_mm": np.average(distances, weights=counts),
            "max_mm": distances[counts > 0].max(),
            "ct_mm": apart * has_ct,
            "ct_degrees": np.degrees(turn) * has_ct,
            "ct_breath_mm": 0 if field is None else field.norm(dim=0).max(),
        }
        details["source"] = "events" if self._tracker is None else "file"
        return details | {name: round(float(size), 2) for name, size in sizes.items()}

    def _saved(self, whole: GatedScan, source: Source) -> SavedState:
        study, tracker = self.given, self._tracker
        grid = coarse_grid(study.grid)
        mu_map = None if study.mu_map is None else map_on(study.mu_map, grid)
        sample = whole.study(grid, whole.gates, None, mu_map, _EVENTS_THAT_TELL_SCANS_APART)
        rows = b"" if tracker is None else tracker.times.tobytes() + tracker.matrices.tobytes()
        method = f"list mode with poses {zlib.crc32(rows):x}"
        data = GatedData.load(sample, source.settings, 1)
        return SavedState(data, source.context, method, "pose")
