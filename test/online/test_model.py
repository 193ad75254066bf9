"""Every call of `Averager`, in seeded random order, against a plain model and a batch solve."""

import numpy as np
import pytest
from rotations import angle_between, measure, uniform
from scipy.spatial.transform import Rotation

from rcd_ros import Averager, UnknownIdError, solve
from rcd_ros.graph import allocation
from rcd_ros.online import closure_gate

NODES, SIGMA, UP = 14, 0.05, np.array([0.0, 0.0, 1.0])


class Model:
    """The graph in dictionaries. `edges`, `gravity` and `priors` go by the averager's numbers."""

    def __init__(self, seed, with_priors, **settings):
        self.rng, self.averager = np.random.default_rng(seed), Averager(**settings)
        self.truth, self.robust = uniform(NODES, self.rng), settings.get("robust", False)
        self.nodes, self.edges, self.gravity, self.priors, self.jobs = {}, {}, {}, {}, []
        self.calls = [self.add_edge] * 9 + [self.update] * 5 + [self.merge, self.copy] * 2
        self.calls += [self.add_node, self.repeat, self.withdraw, self.remove_edge, self.certify]
        self.calls += [self.replace_edge, self.remove_node]
        self.calls += [self.add_gravity, self.add_gravity, self.add_prior] * with_priors

    def pick(self, items):
        return list(items)[self.rng.integers(len(items))]

    def noisy(self, node):
        return self.truth[node] * Rotation.from_rotvec(self.rng.normal(0.0, SIGMA, 3))

    def new_edge(self, call):
        i, j = self.rng.choice(NODES, 2, replace=False).tolist()
        edge = i, j, measure(self.truth, [(i, j)], SIGMA, self.rng)[0], self.pick([1.0, 1.0, 4.0])
        self.nodes.update({node: None for node in (i, j) if node not in self.nodes})
        return call(*edge), edge

    def clear(self, unwanted):
        before = len(self.edges)
        self.edges = {k: edge for k, edge in self.edges.items() if not unwanted({*edge[:2]})}
        return before - len(self.edges)

    def add_node(self):
        node, given = self.pick(range(NODES)), uniform(1, self.rng).as_quat()[0]
        self.averager.add_node(node, given)
        self.nodes.setdefault(node, given)

    def add_edge(self):
        number, edge = self.new_edge(self.averager.add_edge)
        assert number not in self.edges | self.gravity | self.priors
        self.edges[number] = edge

    def add_gravity(self):
        node = self.pick(range(NODES))
        row = node, self.noisy(node).inv().apply(UP), self.pick([0.1, 3.0])
        self.gravity[self.averager.add_gravity(*row)] = row
        self.nodes.setdefault(node)

    def add_prior(self):
        node = self.pick(range(NODES))
        row = node, self.noisy(node).as_quat(), self.pick([0.1, 3.0])
        self.priors[self.averager.add_prior(*row)] = row
        self.nodes.setdefault(node)

    def repeat(self):
        if self.edges:
            number = self.pick(self.edges)
            assert self.averager.add_edge(*self.edges[number]) == number

    def replace_edge(self):
        number, edge = self.new_edge(self.averager.replace_edge)
        self.clear(lambda ends: ends == {*edge[:2]})
        self.edges[number] = edge

    def withdraw(self):
        if held := self.pick([self.edges, self.gravity, self.priors]):
            self.averager.withdraw(number := self.pick(held))
            del held[number]
            with pytest.raises(UnknownIdError):
                self.averager.withdraw(number)

    def remove_edge(self):
        if self.edges:
            i, j, q, _ = self.edges[number := self.pick(self.edges)]
            if self.rng.random() < 0.5:
                assert self.averager.remove_edge(j, i) == self.clear(lambda ends: ends == {i, j})
            else:
                assert self.averager.remove_edge(i, j, q) == 1
                del self.edges[number]

    def remove_node(self):
        if self.nodes:
            self.averager.remove_node(node := self.pick(self.nodes))
            del self.nodes[node]
            self.clear(lambda ends: node in ends)
            self.gravity = {k: row for k, row in self.gravity.items() if row[0] != node}
            self.priors = {k: row for k, row in self.priors.items() if row[0] != node}

    def lowering(self, call):
        before = self.averager.report().cost
        call()
        assert self.robust or self.averager.report().cost <= before * (1 + 1e-9) + 1e-20

    def update(self):
        for _ in range(self.pick([1, 1, 3, 7])):  # Without time, it stops in the midst of a step.
            self.lowering(lambda: self.averager.update(self.pick([0.0, 0.0, 0.0, 1.0, None])))

    def copy(self):
        if job := self.averager.certification():
            job.run()
            self.jobs.append(job)

    def merge(self):
        if self.jobs:  # Any of them, however stale.
            job = self.jobs.pop(self.rng.integers(len(self.jobs)))
            self.lowering(lambda: self.averager.merge(job))

    def certify(self):
        solution = self.averager.certify()
        best = self.batch(solution)
        assert solution.status == best.status == "certified"
        assert solution.cost == pytest.approx(best.cost, rel=1e-6, abs=1e-12)
        if best.ids and not self.gravity:
            assert angle_between(solution.quaternions_xyzw, best.quaternions_xyzw).max() < 1e-3

    def kept(self, solution):
        return [edge for number, edge in self.edges.items() if number not in solution.rejected]

    def batch(self, solution):
        edges = self.kept(solution)
        return solve(
            [edge[:2] for edge in edges], [edge[2] for edge in edges], [edge[3] for edge in edges],
            nodes=self.nodes, gravity=self.gravity.values(), priors=self.priors.values(),
            orientations={node: q for node, q in self.nodes.items() if q is not None},
        )  # fmt: skip

    def check(self):
        now, report = self.averager.solution(), self.averager.report()
        assert (now.ids, report.edges) == (list(self.nodes), len(self.edges))
        r = {k: Rotation.from_quat(self.averager.orientation(k)) for k in self.nodes}
        assert np.allclose([x.as_quat() for x in r.values()], now.quaternions_xyzw.tolist())

        def apart(a, b):
            return ((a.as_matrix() - b.as_matrix()) ** 2).sum()

        cost = sum(w * apart(r[i] * Rotation.from_quat(q), r[j]) for i, j, q, w in self.kept(now))
        cost += sum(2 * w * ((r[i].apply(u) - UP) ** 2).sum() for i, u, w in self.gravity.values())
        cost += sum(w * apart(r[i], Rotation.from_quat(q)) for i, q, w in self.priors.values())
        assert report.cost == pytest.approx(cost, rel=1e-9, abs=1e-12)
        best = self.batch(now)
        assert report.components == best.components
        if report.status == "certified":
            assert report.cost == pytest.approx(best.cost, rel=2e-6, abs=1e-12)
        assert (report.lower_bound or 0.0) <= best.cost + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("with_priors", [False, True])
@pytest.mark.parametrize("settings", [{}, {"robust": True}, {"method": "rcdl"}], ids=str)
def test_any_mix_of_calls(monkeypatch, settings, with_priors, seed):
    Averager(**settings)
    monkeypatch.setattr(allocation, "_CAPACITIES", tuple(2**k for k in range(1, 20)))  # Grow often.
    if seed % 2:  # Review as on a large graph: from a copy made in slices, in a thread.
        monkeypatch.setattr(closure_gate, "MOST_EDGES_IN_SLICES", 0)
    model = Model(seed, with_priors, **settings)
    for _ in range(250):
        model.pick(model.calls)()
        model.check()
    model.certify()
