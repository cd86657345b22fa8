"""Least squares, and Rubin's rules for pooling it over the draws of a multiple imputation."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tools.matrices import Floats


@dataclass
class Fit:
    """For each coefficient: its estimate, that estimate's variance, and its degrees of freedom."""

    estimates: Floats
    variances: Floats
    freedom: Floats

    def half_widths(self) -> Floats:
        """Of the 95% intervals."""
        return np.asarray(stats.t.ppf(0.975, self.freedom) * np.sqrt(self.variances))

    def covers(self, truth: Floats) -> Floats:
        return np.asarray(np.abs(self.estimates - truth) <= self.half_widths(), dtype=float)


def least_squares(outcome: Floats, causes: Floats) -> Fit:
    """The slopes, with sandwich variances (HC3), which hold where the truth is no straight line."""
    design = np.c_[np.ones(len(outcome)), causes]
    inverse = np.linalg.pinv(design)
    estimates = inverse @ outcome
    left_out = (outcome - design @ estimates) / (1 - np.einsum("ij,ji->i", design, inverse))
    return Fit(estimates[1:], (inverse**2 @ left_out**2)[1:], np.full(causes.shape[1], len(design) - len(estimates)))


def pooled(fits: list[Fit]) -> Fit:
    estimates = np.array([fit.estimates for fit in fits])
    within = np.mean([fit.variances for fit in fits], axis=0)
    between = (1 + 1 / len(fits)) * estimates.var(axis=0, ddof=1)
    freedom = (len(fits) - 1) * (1 + within / np.maximum(between, 1e-12 * within)) ** 2
    return Fit(estimates.mean(axis=0), within + between, np.minimum(freedom, fits[0].freedom))
