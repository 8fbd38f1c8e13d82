"""The curves of `coxnn._prediction.distributions`, as nodes."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from coxnn._prediction import distributions as d
from coxnn._prediction.aft import AFTHazard
from coxnn.export._graph import Value, concatenate, softplus

_DEGREE = 14


def _normal_hazard(z: Value) -> Value:
    """Runtimes have no Erf in float64, so a polynomial stands for the smooth part of its log."""
    smooth = Chebyshev.interpolate(lambda t: np.log(erfcx(2 / t - 2) / t), _DEGREE, [0, 1])
    x = z.apply("Abs") * 0.5**0.5
    t, total = x.like(2) / (x + 2), x * 0
    for coefficient in smooth.convert(kind=Polynomial).coef[::-1]:
        total = total * t + t.like(coefficient)
    log_tail = total + (t / 2).log() - x * x
    return (0 - log_tail).replaced(z < 0, 0 - (1 - log_tail.exp()).log())


_HAZARDS = {
    "weibull": lambda z: z.minimum(d.LARGEST_Z).exp(),
    "lognormal": _normal_hazard,
    "loglogistic": softplus,
}


def _chance(hazard: Value) -> Value:
    """Return 1 - exp(-hazard), with the digits of a small one."""
    return (1 - (0 - hazard).exp()).replaced(hazard < 1e-8, hazard)


def _events(before: Value, after: Value) -> Value:
    added = (after - before).maximum(0)
    total = added.sum(1, keepdims=True)
    return (0 - before.sum(1, keepdims=True)).exp() * _chance(total) * added.share_of(total)


class GraphDistributions:
    """Mirrors `RowDistributions`. Times are (n or 1, any)."""

    def __init__(self, hazard: AFTHazard, outputs: Value, begin: Value) -> None:
        self.model, k = hazard, hazard.n_causes
        self.location = outputs.between(0, k, 1).with_axis(2)
        self.scale = outputs.between(k, 2 * k, 1).clip(*d.LOG_SCALE_LIMITS).exp().with_axis(2)
        self.odds = outputs.take([2 * k], 1) if hazard.cure else None
        self.begin = self._log(begin.maximum(0))
        self.start = self._by_cause(self.begin)

    def _log(self, times: Value) -> Value:
        return (times / self.model.unit).log().maximum(d.LOG_OF_ZERO)

    def _by_cause(self, log_times: Value) -> Value:
        return _HAZARDS[self.model.family]((log_times.with_axis(1) - self.location) / self.scale)

    def risk(self, times: Value) -> Value:
        risk = _chance((self._by_cause(self._log(times)) - self.start).sum(1).maximum(0))
        if self.odds is None:
            return risk
        return risk * (0 - softplus(self.odds + self.start.sum(1))).exp()

    def shares(self, times: Value) -> Value:
        low = (self.location + self.scale * d.SHARE_FROM).apply("ReduceMin", [1], keepdims=0)
        low = low.maximum(self.begin)
        high = self.location.maximum(low.with_axis(1)) + self.scale * d.SHARE_TO
        width = (high.apply("ReduceMin", [1], keepdims=0) - low) / d.SHARE_STEPS
        knots = self._by_cause(low + width * np.arange(d.SHARE_STEPS + 1)) - self.start
        knots = knots.apply("Pad", [0, 0, 1, 0, 0, 0])
        steps = _events(knots.between(0, -1, 2), knots.between(1, d.SHARE_STEPS + 2, 2))
        so_far = steps.apply("CumSum", 2).apply("Pad", [0, 0, 1, 0, 0, 0])
        at = self._log(times).maximum(self.begin)
        passed = (((at - low) / width).apply("Floor") + 1).clip(0, d.SHARE_STEPS + 1)
        passed = concatenate([passed.astype(np.int64).with_axis(1)] * self.model.n_causes, 1)
        so_far, knots = (v.apply("GatherElements", passed, axis=2) for v in (so_far, knots))
        events = so_far + _events(knots, self._by_cause(at) - self.start)
        return events.share_of(events.sum(1, keepdims=True))
