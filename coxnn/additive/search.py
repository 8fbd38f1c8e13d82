"""The posterior of one cause: which terms enter, how large they may be, and their mode."""

import numpy as np

from coxnn.additive.evidence import (
    LEAST_VARIANCE,
    VARIANCES,
    Cavities,
    Mixture,
    log_bayes_factors,
    matching_variances,
)
from coxnn.additive.likelihood import Design, Likelihood, Point
from coxnn.additive.newton import climb, inverse
from coxnn.additive.screening import screen
from coxnn.additive.terms import FADE, LINEAR, POOL, VARYING, Terms
from coxnn.inputs.arrays import Array

_FIRST_VARIANCE = 0.01
_MOST_STEPS, _MOST_SWEEPS = 15, 6
# In log-likelihood: a step that promises less than this is the last.
_ROUGH, _CLOSE = 0.5, 0.01
_LEAST_CHANCE = 0.02
_EVENTS_A_STANDOUT = 100
_HEDGE = 0.7
_STALE = 3e-4


class Search:
    """The terms are those of `terms`, then the pool, then the fade.

    Coefficients are kept by term, so that terms can come and go between rounds.
    """

    point: Point

    def __init__(self, terms: Terms, likelihood: Likelihood) -> None:
        self.terms, self.likelihood, self.psi = terms, likelihood, np.zeros((1, 0))
        self.kind = np.append(terms.kind, [POOL, FADE])
        self.mixture = Mixture(self.kind, np.append(terms.column, [-1, -1]))
        self.variance = np.full(len(self.kind), _FIRST_VARIANCE)
        self.active = np.zeros(len(self.kind), dtype=bool)
        self.places: dict[int, Array] = {}
        self._pool: tuple[Array, Array] | None = None
        self._pool_alone: tuple[Array, float] | None = None
        self._fade: tuple[Array, Array] | None = None

    def begin(self, pool: Array | None) -> None:
        """Fit the linear terms: each by itself, or else all through the vectors `pool`."""
        if pool is not None:
            self._pool = pool, self.terms.features[:, : len(pool)] @ pool
            self.variance[self.kind == POOL] = 0.3
            # Correlated columns echo each other's evidence, so only a few may stand out.
            self.mixture.most = max(2, len(self.likelihood.cases) / _EVENTS_A_STANDOUT)
        self.arrange(self.kind == (LINEAR if pool is None else POOL))
        self.settle(_ROUGH if pool is None else _CLOSE)
        if pool is not None:
            self._pool_alone = self.point.coef, self.variance[-2]

    def cut_time(self, edges: Array, psi: Array) -> None:
        """From here on, let effects differ between the cells that end at `edges`."""
        self.likelihood, self.psi = self.likelihood.cut(edges), psi
        self.point = Point(self.likelihood, self.point.design, self.point.coef)

    def hedge(self) -> None:
        """Where the pool has kept its variance, average with the fit of the pool alone.

        Among thousands of correlated columns, one that stands out has often been lucky.
        """
        if self._pool_alone is not None:
            alone, variance = np.zeros(self.point.design.size), self._pool_alone[1]
            alone[self.places[len(self.kind) - 2]] = self._pool_alone[0]
            share = _HEDGE * min(1, self.variance[-2] / variance) ** 2
            coef = (1 - share) * self.point.coef + share * alone
            self.point = Point(self.likelihood, self.point.design, coef)

    def widen(self, room: int, kinds: list[int], last: bool) -> None:
        """Try the terms of these kinds, and keep the likeliest `room` coefficients."""
        sizes = np.array([*map(len, self.terms.members), 0, 0])
        sizes[self.kind == VARYING] *= self.psi.shape[1]
        wanted = np.isin(self.kind, kinds)
        fixed = wanted & (self.kind == FADE) | (self.kind == POOL) & self.active
        if self._pool is None:
            fixed |= self.kind == LINEAR
        free = wanted & ~fixed & (self.kind < POOL)
        if sizes[free].sum() > room or self._pool is not None:
            outside = (~self.active & wanted)[:-2]
            if outside.any():
                factors = screen(self.terms, outside, self.point, self.precision(), self.psi)
                self.mixture.observe(np.flatnonzero(outside), factors)
            for _ in range(5):
                self.mixture.update()
            # Terms are ranked by the chance of an effect that could be told from none.
            chance = self.mixture.posterior @ (VARIANCES / (VARIANCES + 1e-3))
            chance[self.active] += (self.variance / (self.variance + 0.01))[self.active]
            order = np.flatnonzero(free)[np.argsort(-chance[free].round(9), kind="stable")]
            order = order[sizes[order] <= room]
            free[:] = False
            free[order] = (np.cumsum(sizes[order]) <= room) & (chance[order] > _LEAST_CHANCE)
        if FADE in kinds:
            width = self.point.design.x.shape[1]
            constant = self.point.coef[:width]
            risk = self.point.design.x @ constant
            scale = 1 / max(float(risk.std()), 1e-6)
            self._fade = self.loading @ constant * scale, risk * scale
        self.arrange(fixed | free)
        self.settle(_CLOSE if last else _ROUGH)

    def arrange(self, active: Array) -> None:
        """Build the design of the `active` terms, starting from the coefficients so far."""
        terms, own = self.terms, active[:-2]
        chosen = np.unique(terms.features_of(own))
        blocks, width = [np.take(terms.features, chosen, axis=1)], len(chosen)
        loadings = [terms.loading[:, chosen].toarray()]
        members = {
            t: np.searchsorted(chosen, terms.members[t]) for t in np.flatnonzero(own).tolist()
        }
        if active[-2] and self._pool is not None:
            loadings.append(terms.loading[:, : len(self._pool[0])] @ self._pool[0])
            blocks.append(self._pool[1])
            members[len(own)] = width + np.arange(blocks[-1].shape[1])
            width += blocks[-1].shape[1]
        if active[-1] and self._fade is not None:
            loadings.append(self._fade[0][:, None])
            blocks.append(self._fade[1][:, None])
            members[len(own) + 1] = np.array([width])
            width += 1
        moving = [members[t] for t in members if self.kind[t] in (VARYING, FADE)]
        varying = np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *moving]))
        design = Design(np.concatenate(blocks, axis=1, dtype=np.float64), varying, self.psi)

        waves = width + len(varying) * np.arange(self.psi.shape[1])[:, None]
        places, coef = {}, np.zeros(design.size)
        for t, member in members.items():
            moves = self.kind[t] in (VARYING, FADE)
            places[t] = (waves + np.searchsorted(varying, member)).ravel() if moves else member
            if t in self.places:
                coef[places[t]] = self.point.coef[self.places[t]]
        self.active, self.places, self.loading = active, places, np.hstack(loadings)
        self.point = Point(self.likelihood, design, coef)

    def precision(self) -> Array:
        # A feature that is there only to vary with time has no constant effect.
        precision = np.full(self.point.design.size, 1 / LEAST_VARIANCE)
        for t, place in self.places.items():
            precision[place] = 1 / self.variance[t]
        return precision

    def settle(self, tolerance: float) -> None:
        """Alternate Newton's steps with updates of the variances on the quadratic of each."""
        active = np.array(list(self.places))
        cavities = Cavities(list(self.places.values()))
        precision = self.precision()
        change, pace = np.zeros(len(active)), np.full(len(active), 0.7)
        promise, n_events = np.inf, len(self.likelihood.cases)
        tolerance *= max(1, n_events / 1000)
        for _ in range(_MOST_STEPS):
            # A step that is short for so many events leaves the curvature as it was.
            if promise > _STALE * n_events:
                self.information = information = self.point.information()
            coef = self.point.coef
            pull = self.point.gradient() + information @ coef
            covariance = inverse(information + np.diag(precision))
            mean = covariance @ pull
            for _ in range(_MOST_SWEEPS):
                score, known = cavities(mean, covariance, precision)
                self.mixture.observe(active, log_bayes_factors(score, known, cavities.starts))
                self.mixture.update()
                wanted = matching_variances(self.mixture.posterior[active], known, cavities.starts)
                # Columns that can stand in for each other would take turns for ever, so a term
                # that turns back slows down.
                root = self.variance[active] ** 0.25
                previous, change = change, np.maximum(wanted**0.25, root / 2) - root
                pace = np.where(previous * change < 0, pace / 2, np.minimum(pace * 1.2, 0.9))
                self.variance[active] = (root + pace * change) ** 4
                precision[cavities.order] = np.repeat(1 / self.variance[active], cavities.sizes)
                covariance = inverse(information + np.diag(precision))
                before, mean = mean, covariance @ pull
                moved = (mean - before) @ information @ (mean - before) / 2
                if moved < max(tolerance, (mean - coef) @ information @ (mean - coef) / 100):
                    break
            self.point = climb(self.point, mean - coef, precision)
            promise = (mean - coef) @ information @ (mean - coef) / 2
            if promise < 3 * tolerance:
                break
