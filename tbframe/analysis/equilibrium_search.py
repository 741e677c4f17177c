"""The search for every non-negative state at which a model rests.

At rest, the compartments that are not empty form a *face* that nobody leaves for an empty one. Each
face is searched from many starts by Newton's method on rates per head, in logarithms. That stays
positive, sees a prevalence of 1e-9 as well as one of 0.5, and is not drawn to a smaller face.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbframe.analysis.autonomous import AutonomousSystem, solve_each
from tbframe.analysis.disease_free import cured
from tbframe.analysis.layout import Layout
from tbframe.analysis.settling import attractor, settle
from tbframe.errors import warn
from tbframe.typing import Array

MAX_FACES = 128
Face = NDArray[np.bool_]


class EquilibriumSearch:
    def __init__(self, ode: AutonomousSystem, layout: Layout, start: Array) -> None:
        start = start * ~ode.idle
        self.ode, self.layout, self.start = ode, layout, start
        self.conserved = ode.conserved(start)
        self.totals = self.conserved @ start
        self.scale = abs(start).sum() or 1.0
        self.random = np.random.default_rng(0)

    def run(self, starts: int) -> list[Array]:
        ode, scales, likely = self.ode, [self.scale], []
        if ode.infected.any():
            x, trouble = attractor(
                ode, cured(ode, self.layout, self.start[None]), ~ode.infected & ~ode.idle
            )
            if not trouble[0]:
                likely.append(x)
                scales.append(abs(x).sum() or 1.0)
        faces = [face for face in self._faces() if self._holds_totals(face)]
        for face in faces:
            x = self._starts(max(2, starts * 4 // max(4, len(faces))), scales) * face
            if face.any():
                x = np.vstack([self.newton(x, face, logarithmic=True), self._attractor(face)])
            likely.append(x)
        if ode.signed.any() or ode.size <= 50:
            x = self._starts(starts // 2, scales)
            x[:, ode.signed] *= self.random.choice([-1, 1], x[:, ode.signed].shape)
            likely.append(self.newton(x * ~ode.idle, ~ode.idle, logarithmic=False))
        found: list[Array] = []
        for x in _distinct(np.concatenate(likely)):
            root = self.polish(x)
            if root is not None and (root >= np.array(ode.system.floors).clip(max=0)).all():
                found.append(root)
        return _distinct(np.reshape(found, (-1, ode.size)))

    def _holds_totals(self, face: Face) -> bool:
        nearest = (
            self.conserved[:, face] @ np.linalg.lstsq(self.conserved[:, face], self.totals, 1e-9)[0]
        )
        return bool(abs(nearest - self.totals).max(initial=0) <= 1e-7 * self.scale)

    def _faces(self) -> list[Face]:
        """Faces from which nobody moves into an empty compartment, smallest first."""
        ode, size = self.ode, self.ode.size
        sample = self.scale / size * self.random.uniform(0.5, 1.5, size)

        # Not quite empty, so that a prevalence such as I/N is 0 and not NaN.
        trace = sample * np.where(ode.infected, 1e-120, 1e-60)

        def closed(faces: Face) -> Face:
            while (
                filling := ~faces & (ode.rates(np.where(faces, sample, trace)) > 1e-40 * sample)
            ).any():
                faces = faces | filling
            return faces

        def lasting(face: Face) -> Face:
            """Without the compartments that nothing feeds and that can only empty."""
            while True:
                x = np.where(face, sample * np.array([[1], [1e-9]]), trace)
                fed = (ode.jacobian(x[:1])[0] * face * ~np.eye(size, dtype=bool) > 0).any(axis=1)
                if not (fading := face & ~fed & ~ode.signed & (ode.rates(x) < 0).all(axis=0)).any():
                    return face
                face = face & ~fading

        queue = list(closed((ode.signed & ~ode.idle)[None]))
        faces, tried = {queue[0].tobytes(): queue[0]}, set()
        while queue and len(faces) <= MAX_FACES:
            face = queue.pop(0)
            for wider in closed(face | np.eye(size, dtype=bool)[~face & ~ode.idle]):
                if (key := wider.tobytes()) not in tried:
                    tried.add(key)
                    found = closed(lasting(wider)[None])[0]
                    if faces.setdefault(found.tobytes(), found) is found:
                        queue.append(found)
        faces.setdefault((full := ~ode.idle).tobytes(), full)
        ordered = sorted(faces.values(), key=np.sum)
        if len(faces) > MAX_FACES:
            ordered[MAX_FACES - 1 :] = [full]
            warn(
                f"{ode.model.name}: compartments can be empty in over {MAX_FACES} patterns, "
                "and only that many are searched, so equilibria may be missing"
            )
        return ordered

    def _starts(self, count: int, scales: list[float]) -> Array:
        """Populations near the known sizes or far from them, with anything from few to all ill."""
        ode, draw = self.ode, self.random.uniform
        x = 10 ** draw(-1.5, 0, (count, ode.size))
        x[:, ode.infected] *= 10 ** (-9 * draw(0, 1, (count, 1)) ** 2)
        x[::4] *= 10 ** draw(-4, 0, x[::4].shape)
        sizes = self.random.choice(scales, count) * 10 ** (5 * draw(-1, 1, count) ** 5)
        return x * (sizes / x.sum(axis=1))[:, None]

    def _attractor(self, face: Face) -> Array:
        """Where the model heads if it starts on this face with its conserved totals."""
        x = self.scale / face.sum() * self.random.uniform(0.5, 1.5, len(face)) * face
        for _ in range(30 if len(self.conserved) else 0):
            weights = np.linalg.lstsq(
                self.conserved * x @ self.conserved.T, self.totals - self.conserved @ x
            )[0]
            x = x * np.exp(np.clip(weights @ self.conserved, -2, 2))
        found, _, settled = settle(self.ode, x[None], face, np.array([np.inf]))
        return found[settled]

    def system(self, x: Array, face: Face, unit: Array) -> tuple[Array, Array]:
        """The equations and their slopes for changes of one unit, each of its own size."""
        rates, slopes = self.ode.rates(x)[:, face], self.ode.jacobian(x, face)[:, face]
        conserved = np.broadcast_to(
            self.conserved[:, face], (len(x), len(self.conserved), face.sum())
        )
        slopes = np.concatenate([slopes, conserved], axis=1)
        misses = np.concatenate([rates, x @ self.conserved.T - self.totals], axis=1)
        sizes = equation_scales(self.ode.gross_rates(x)[:, face], slopes, unit)
        return misses / sizes, slopes * unit[:, None] / sizes[..., None]

    def newton(self, x: Array, face: Face, logarithmic: bool) -> Array:
        """The points that come to rest, by least squares since totals and continua lose rank."""
        rested, diagonal = [], np.arange(face.sum())
        for _ in range(80):
            unit = abs(x[:, face]) + (0 if logarithmic else 1e-3 * abs(x).mean(axis=1)[:, None])
            misses, slopes = self.system(x, face, unit)
            worst = abs(misses).max(axis=1)
            rested.append(x[worst < 1e-11])
            going = (worst >= 1e-11) & (abs(x).sum(axis=1) < 1e15 * self.scale)
            going &= unit.min(axis=1) > 1e-30 * self.scale
            x, misses, slopes, unit = (a[going] for a in (x, misses, slopes, unit))
            if not len(x):
                break
            if logarithmic:
                slopes[:, diagonal, diagonal] -= misses[:, diagonal]
            across = slopes.swapaxes(1, 2)
            normal = across @ slopes + 1e-15 * np.eye(len(diagonal))
            step = -solve_each(normal, across @ misses[..., None])[..., 0]
            if logarithmic:
                x[:, face] *= np.exp(step / np.maximum(1, abs(step).max(axis=1)[:, None] / 2))
            else:
                x[:, face] += step * unit
        return np.concatenate([*rested, x[abs(misses).max(axis=1) < 1e-7]])

    def polish(self, x: Array) -> Array | None:
        """A point at rest to rounding, or None if there is none nearby."""
        for _ in range(40):
            size = abs(x).sum()
            x = np.where(abs(x) < 1e-13 * (size if size > 1e-9 * self.scale else self.scale), 0, x)
            if not (face := x != 0).any():
                break
            misses, slopes = self.system(x[None], face, abs(x[None, face]))
            if not np.isfinite(slopes + misses[..., None]).all():
                return None
            step = np.linalg.lstsq(slopes[0], -misses[0], rcond=1e-13)[0]
            x[face] += step * abs(x[face])
            if abs(step).max() < 1e-13:
                break
        misses, _ = self.system(x[None], np.ones(len(x), bool), abs(x[None]))
        return x if (abs(misses) < 1e-12).all() else None

    def on_a_continuum(self, x: Array) -> bool:
        """Whether there are other equilibria as near as one likes, with the same totals."""
        unit = np.where(x != 0, abs(x), abs(x).mean() or 1)
        for face in (x != 0, np.ones(len(x), bool)):
            slopes = self.system(x[None], face, unit[None, face])[1][0]
            if not (slopes.size and np.isfinite(slopes).all()):
                continue
            _, strengths, directions = np.linalg.svd(slopes)
            flat = directions[strengths < 1e-9] @ np.eye(len(x))[face]
            for direction in (*flat, *-flat):
                other: Any = self.polish(x + 1e-3 * direction * unit)
                if other is not None and (other - x) / unit @ direction > 5e-4:
                    return True
        return False


def equation_scales(gross_rates: Array, slopes: Array, unit: Array) -> Array:
    """The size of each equation: the rates, then the conserved totals."""
    sizes, count = np.einsum("pij,pj->pi", abs(slopes), unit), gross_rates.shape[1]
    sizes[:, :count] += gross_rates
    # A total that this face does not touch is no equation, whatever rounding leaves of it.
    sizes[:, count:] += 1e-3 * unit.sum(axis=1, keepdims=True)
    return np.where(sizes == 0, 1, sizes)


def _distinct(points: Array) -> list[Array]:
    found: list[Array] = []
    points = points[np.isfinite(points).all(axis=1)]
    while len(points):
        found.append(first := points[0])
        apart = abs(points - first) > 1e-6 * abs(first) + 1e-10 * abs(first).sum()
        points = points[apart.any(axis=1)]
    return found
