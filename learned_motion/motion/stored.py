"""An estimate as the tensors and plain values of a saved state."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.motion import voxel_sizes
from learned_motion.motion.check import Verdict
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.models.rigid import RigidModel
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.motion.models.velocity import StationaryModel
from learned_motion.motion.region import Region
from learned_motion.motion.terms.regularity import Anchor, VelocityPrior

_COVARIANCES = ("variances", "gates", "components")


@dataclass(frozen=True, eq=False)
class StoredEstimate:
    """The parts of an `Estimate`. `layout` holds all that is small."""

    rows: tuple[int, ...]
    verdict: Verdict
    layout: dict[str, Any] = field(default_factory=dict)
    sampled: Tensor | None = None
    velocity: Tensor | None = None

    @classmethod
    def of(cls, found: Estimate) -> "StoredEstimate":
        poses, fields, flow, prior = found.poses, found.fields, found.flow, found.prior
        layout: dict[str, Any] = {"contrast_changes": found.contrast_changes}
        layout |= {"slides": found.slides, "box": flow and flow.region.box}
        if poses is not None:
            layout["rigid"] = poses.values.tolist()
        if prior is not None:
            layout |= {name: getattr(prior, name).tolist() for name in _COVARIANCES}
            layout["reference"] = prior.reference
            layout["spread"] = prior.anchor and prior.anchor.spread.flatten().tolist()
        tensors = (None if part is None else part.values for part in (fields, flow))
        return cls(found.gates, found.verdict, layout, *tensors)

    @staticmethod
    def migrated(old: dict[str, Any], grid: Grid, gates: list[int], given: bool) -> dict[str, Any]:
        """Convert version 1, which held every gate's field and its poses in voxels."""
        layout, fields, velocity = dict(old["layout"]), old["fields"], old["velocity"]
        verdict = {"scores": old["scores"], "rejected": old["rejected"], "estimated": not given}
        new = {"rows": gates, "verdict": verdict, "layout": layout}
        if not layout.keys() & {"poses", "reference", "contrast_changes"}:
            rows = range(len(fields)) if given else gates
            sampled = fields[list(rows)] * voxel_sizes(grid, fields)
            return new | {"rows": list(rows), "sampled": sampled}
        if "poses" in layout:
            poses = grid.affine @ np.array(layout.pop("poses")) @ np.linalg.inv(grid.affine)
            layout["rigid"] = RigidModel.of(poses).values.numpy().round(9).tolist()
        return new | {"velocity": velocity if velocity.any() else None}

    def restored(self, grid: Grid) -> Estimate:
        layout, velocity = self.layout, self.velocity
        slides, changes = (layout.get(key, False) for key in ("slides", "contrast_changes"))
        found = Estimate(self.rows, contrast_changes=changes, slides=slides, verdict=self.verdict)
        if "rigid" in layout:
            found = replace(found, poses=RigidModel(torch.tensor(np.array(layout["rigid"]))))
        if self.sampled is not None:
            found = replace(found, fields=SampledModel.on(grid, self.sampled, inverted=slides))
        if velocity is None:
            return found
        region, prior = Region(grid, layout["box"], velocity.device), None
        if "reference" in layout:
            variances, gates, components = (
                torch.tensor(layout[name], dtype=torch.float64) for name in _COVARIANCES
            )
            prior = VelocityPrior(region, layout["reference"], variances, gates, components)
            if layout.get("spread"):
                spread = velocity.new_tensor(layout["spread"]).view(velocity.shape[1:])
                prior = replace(prior, anchor=Anchor(velocity, spread))
        return replace(found, flow=StationaryModel(region, velocity), prior=prior)
