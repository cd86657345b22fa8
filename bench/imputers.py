"""Other ways to fill a wide table. Each gets its categories as such, and its numbers standardised."""

import importlib
import warnings
from collections.abc import Callable
from typing import Any

import lightgbm
import miceforest
import numpy as np
import pandas as pd
from sklearn import impute
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

from bench.harness import THREADS
from tools.tables import Table

# Linear models get an indicator for this many of a category's commonest values.
INDICATORS = 20


def as_categories(table: Table) -> pd.DataFrame:
    return table.given.astype(dict.fromkeys(table.categories, "category"))


def iterative(table: Table) -> pd.DataFrame:
    importlib.import_module("sklearn.experimental.enable_iterative_imputer")
    given, parts = table.given, {}
    for name, values in given.items():
        if name in table.categories:
            levels = values.value_counts().index[:INDICATORS]
            parts[name] = pd.DataFrame({level: (values == level).mask(values.isna()) for level in levels}, dtype=float)
        else:
            parts[name] = ((values - values.mean()) / values.std()).to_frame()
    encoded = pd.concat(parts, axis=1)
    encoded[:] = impute.IterativeImputer(random_state=0, keep_empty_features=True).fit_transform(encoded.to_numpy())

    def decoded(name: str) -> pd.Series:
        own = encoded[name]
        return own.idxmax(axis=1) if name in table.categories else own[name] * given[name].std() + given[name].mean()

    return given.fillna(pd.DataFrame({name: decoded(name) for name in given}))


def iterated_forest(table: Table) -> pd.DataFrame:
    """missForest's rounds: four of them, with 100 extremely randomised trees for each column."""
    filled = table.centres()
    for _ in range(4):
        for name in filled.columns[table.given.isna().any()]:
            others, holes = filled.drop(columns=name), table.given[name].isna()
            inputs = others.apply(lambda own: own.astype("category").cat.codes if own.dtype == object else own)
            kind = ExtraTreesClassifier if name in table.categories else ExtraTreesRegressor
            forest = kind(100, max_features=0.5, n_jobs=THREADS, random_state=0)
            filled.loc[holes, name] = forest.fit(inputs[~holes], filled[name][~holes]).predict(inputs[holes])
    return filled


def boosted(table: Table) -> pd.DataFrame:
    """One LightGBM model for each column, which takes the holes in the others as they are."""
    given, filled = as_categories(table), table.given.copy()
    for name in given.columns[given.isna().any()]:
        others, holes = given.drop(columns=name), given[name].isna()
        kind: Any = lightgbm.LGBMClassifier if name in table.categories else lightgbm.LGBMRegressor
        model = kind(learning_rate=0.05, min_child_samples=10, n_jobs=THREADS, verbose=-1, random_state=0)
        filled.loc[holes, name] = model.fit(others[~holes], table.given[name][~holes]).predict(others[holes])
    return filled


def mice_forest(table: Table) -> pd.DataFrame:
    """With no mean matching, which is for draws and would only add to its error."""
    kernel = miceforest.ImputationKernel(as_categories(table), mean_match_candidates=0, random_state=0)
    kernel.mice(3, num_threads=THREADS)
    return kernel.complete_data().astype(table.truth.dtypes)


def quietly(imputer: Callable[[Table], pd.DataFrame], table: Table) -> pd.DataFrame:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return imputer(table)


IMPUTERS = {
    "IterativeImputer": iterative,
    "iterated forest": iterated_forest,
    "LightGBM": boosted,
    "miceforest": mice_forest,
}
