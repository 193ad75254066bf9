"""What the settings make of a change's priors: gravity, orientations and positions."""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.records import GraphChange
from rcd_ros.settings import Settings


def with_priors(change: GraphChange, settings: Settings | None) -> GraphChange:
    """Edit `change` as `priors`, `gravity_from_poses` and `weights` say."""
    settings = settings or Settings()
    priors = change.priors
    unit_weights = settings.weights == "unit"
    if priors is not None:
        if not settings.priors:
            change.priors = None
            change.skipped.update(np.where(priors.whole, "prior", "gravity").tolist())
        elif unit_weights:
            change.priors = priors._replace(weights=np.ones(len(priors.weights)))
    pose_priors = change.pose_priors
    if pose_priors is not None:
        if not settings.priors:
            change.pose_priors = None
            # The others were counted above, by their rotation part.
            others = pose_priors.rotation_parts().weights == 0.0
            change.skipped.update(
                np.where(pose_priors.have_position(), "position", "prior")[others].tolist()
            )
        elif unit_weights:
            change.pose_priors = pose_priors.with_unit_weights()
    if settings.gravity_from_poses:
        change.pose_gravity = 1.0 if unit_weights else settings.gravity_sigma**-2
    return change
