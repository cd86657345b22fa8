"""Other ways to fill series. Each gets standardised columns with a row for each moment."""

import importlib
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.signal import periodogram
from sklearn import impute
from statsmodels.tsa.seasonal import STL
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.stattools import acf

MOST_HARMONICS = 6
SMOOTHERS = [
    "straight line",
    "Kalman smoother",
    "Kalman smoother with a cycle",
    "STL and lines",
    "IterativeImputer with lags",
]


def straight_lines(given: pd.DataFrame) -> pd.DataFrame:
    return given.interpolate(limit_direction="both")


def periods(truth: pd.DataFrame) -> set[int]:
    """The lag at which changes are most alike, and the strongest wave that fits at least twice, for slow cycles."""
    full = straight_lines(truth / truth.std())
    likeness = np.mean([acf(own, nlags=len(full) // 4) for _, own in full.diff().dropna().items()], axis=0)
    frequencies, power = periodogram(full, nfft=16 * len(full), detrend="linear", axis=0)
    fits = (frequencies > 2.2 / len(full)) & (frequencies <= 1 / 4)
    return {4 + int(np.argmax(likeness[4:])), round(1 / frequencies[fits][power[fits].sum(axis=1).argmax()])}


def kalman(given: pd.DataFrame, period: int = 0) -> pd.DataFrame:
    """For each series, a local linear trend and an AR(1) term, fitted by maximum likelihood."""
    cycle = [{"period": period, "harmonics": min(period // 2, MOST_HARMONICS)}] if period else None

    def smoothed(own: pd.Series) -> pd.Series:
        model = UnobservedComponents(own.to_numpy(), "lltrend", autoregressive=1, freq_seasonal=cycle)
        return own.fillna(pd.Series(model.fit(disp=False, cov_type="none").smoother_results.smoothed_forecasts[0]))

    return given.apply(smoothed)


def seasonal_lines(given: pd.DataFrame, period: int) -> pd.DataFrame:
    """Straight lines through what STL's cycle leaves. STL takes no holes, so the two take turns."""
    filled = straight_lines(given)
    for _ in range(5):
        cycles = filled.apply(lambda own: STL(own, period, seasonal=13).fit().seasonal)
        filled = straight_lines(given - cycles) + cycles
    return filled


def iterative_with_lags(given: pd.DataFrame, period: int) -> pd.DataFrame:
    """Each moment also has its neighbours, those a cycle away, and its place in the cycle."""
    importlib.import_module("sklearn.experimental.enable_iterative_imputer")
    # The nearest readings stand in for lost neighbours, or the middle of a lost run would have none.
    lines = straight_lines(given)
    before, after = given.shift(1).ffill(), given.shift(-1).bfill()
    angles = 2 * np.pi * np.outer(given.index, [1, 2]) / period
    inputs = [given, before, after, lines.shift(period), lines.shift(-period), np.sin(angles), np.cos(angles)]
    filled = impute.IterativeImputer(random_state=0, skip_complete=True).fit_transform(np.hstack(inputs))
    return pd.DataFrame(filled[:, : given.shape[1]], columns=given.columns)


def fills(given: pd.DataFrame, cycles: set[int]) -> Iterator[list[pd.DataFrame]]:
    """For each of `SMOOTHERS`, its fill with each period that it can use."""
    yield [straight_lines(given)]
    yield [kalman(given)]
    for smoother in kalman, seasonal_lines, iterative_with_lags:
        yield [smoother(given, period) for period in cycles]
