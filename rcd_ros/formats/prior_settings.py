"""What the settings make of a change's gravity and orientation priors."""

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
    if settings.gravity_from_poses:
        change.pose_gravity = 1.0 if unit_weights else settings.gravity_sigma**-2
    return change
