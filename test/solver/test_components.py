"""Graphs of many components, against each component solved by itself."""

import numpy as np
import pytest
from rotations import about_z, angle_between, by_id, random_graph
from scipy.spatial.transform import Rotation

from rcd_ros import solve
from rcd_ros.solver import optimise


def joined(parts):
    sizes = np.cumsum([0] + [pairs.max() + 1 for pairs, *_ in parts])
    moved = [(pairs + first, *rest) for first, (pairs, *rest) in zip(sizes, parts, strict=False)]
    return [np.concatenate(column) for column in zip(*moved, strict=True)], sizes


@pytest.mark.parametrize("certify", [True, False])
def test_each_component_ends_where_it_would_alone(certify):
    rng, parts = np.random.default_rng(0), []
    for seed, sigma in enumerate([0.0, 1e-6, 0.05, 0.3] * 10):
        nodes, extra = (rng.integers(2, 12), rng.integers(0, 9)) if seed else (200, 300)
        pairs, quaternions, weights, _ = random_graph(nodes, extra, sigma, seed)
        parts.append((pairs, quaternions, weights * 10 ** rng.uniform(-9, 9)))
    edges, sizes = joined(parts)
    whole, alone = solve(*edges, certify=certify), [solve(*part) for part in parts]
    assert whole.status == ("certified" if certify else "converged")
    assert (whole.lower_bound is not None) == certify
    assert (whole.lower_bound or 0.0) <= sum(part.cost for part in alone)
    for estimate, part in zip(np.split(by_id(whole), sizes[1:-1]), alone, strict=True):
        assert np.allclose(np.abs((estimate * by_id(part)).sum(axis=1)), 1.0, rtol=0, atol=1e-9)


def test_only_the_component_in_a_local_minimum_is_solved_by_itself(monkeypatch):
    ring = np.array([(k, (k + 1) % 8) for k in range(8)]), np.array([about_z(1)] * 8), np.ones(8)
    edges, _ = joined([ring] * 50)
    start = {k: about_z(45 * k if k // 8 == 20 else 0) for k in range(400)}
    alone, connected = [], optimise._connected
    monkeypatch.setattr(optimise, "_connected", lambda *a: alone.append(a) or connected(*a))
    solution = solve(*edges, init="file", orientations=start)
    assert (solution.status, solution.escapes, len(alone)) == ("certified", 1, 1)
    assert solution.cost == pytest.approx(50 * solve(*ring).cost, rel=1e-9)


def test_a_loose_component_among_tight_ones_leaves_the_whole_unproven():
    parts = [random_graph(8, 20, np.inf if seed == 5 else 0.05, seed)[:3] for seed in range(10)]
    alone, whole = [solve(*part) for part in parts], solve(*joined(parts)[0])
    assert [part.status for part in alone].count("converged") == 1
    assert whole.status == "converged"
    assert whole.lower_bound == pytest.approx(sum(part.lower_bound for part in alone), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "rcdl"])
def test_each_component_keeps_its_own_priors(method):
    rng, parts, terms = np.random.default_rng(0), [], []
    for seed in range(24):
        *edges, truth = random_graph(5, 3 * (seed % 2), 0.1, seed)
        seen = truth * Rotation.from_rotvec(rng.normal(0.0, 0.1, (5, 3)))
        gravity = [(k, seen[k].inv().apply([0, 0, 1])) for k in range(seed % 3)]
        terms.append((gravity, [(k + 2, seen[k + 2].as_quat()) for k in range(seed // 8)]))
        parts.append(edges)
    gravity, priors = (
        [(5 * k + node, value) for k, own in enumerate(terms) for node, value in own[kind]]
        for kind in (0, 1)
    )
    gravity += [(200, (1, 0, 0)), (200, (0, 1, 0))]  # A node without edges.
    whole = solve(*joined(parts)[0], method=method, gravity=gravity, priors=priors)
    alone = [solve(*part, gravity=g, priors=p) for part, (g, p) in zip(parts, terms, strict=True)]
    assert whole.status == "certified"
    assert whole.cost == pytest.approx(sum(part.cost for part in alone) + 8 - 4 * 2**0.5, rel=1e-8)
    assert angle_between(by_id(whole)[:-1], np.vstack([by_id(x) for x in alone])).max() < 1e-4
