"""Sums up a job's cases in one row, beside the naive answer and the strongest peer."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bench.harness import table

OURS = "targeted_mc"
Measure = Literal["error", "NDCG@10", "F-score"]
RATIOS: dict[Measure, str] = {
    "error": "our error over theirs, geometric mean",
    "NDCG@10": "their NDCG@10 over ours, geometric mean",
    "F-score": "their mean F-score over ours",
}
HEADER = [
    "job",
    "cases",
    "on development data",
    "ratio",
    "naive answer",
    "strongest single peer",
    "best on each case",
    "cases lost",
    "worst case",
]


@dataclass
class Outcome:
    """Of one case: our figure, the naive answer's, and then each peer's, which is NaN where it does not apply."""

    case: str
    figures: list[float]
    is_development: bool = False


@dataclass
class Job:
    name: str
    measure: Measure
    # The first is the naive answer. It also counts as a peer, as it is sometimes the one to beat.
    others: list[str]
    outcomes: Iterable[Outcome]

    def ratio(self, ours: pd.Series, theirs: pd.Series) -> float:
        """Under 1 where we are ahead. An F-score can be zero, which would decide a geometric mean."""
        with np.errstate(divide="ignore"):
            if self.measure == "F-score":
                return float(theirs.mean() / ours.mean())
            return float(np.exp(np.log(ours / theirs if self.measure == "error" else theirs / ours).mean()))

    def run(self) -> list[Outcome]:
        """Prints each case as it is measured."""
        done = []

        def rows() -> Iterator[list[object]]:
            for each in self.outcomes:
                done.append(each)
                figures = ("" if np.isnan(figure) else figure for figure in each.figures)
                yield [each.case, "development" if each.is_development else "fresh", *figures]

        table(f"{self.name.capitalize()}: {self.measure}", ["case", "data", OURS, *self.others], rows())
        return done

    def summary(self, done: list[Outcome]) -> list[object]:
        others = pd.DataFrame([each.figures for each in done], [each.case for each in done], [OURS, *self.others])
        ours = others.pop(OURS)
        # pandas would leave such a case out of the means.
        assert ours.notna().all(), f"no figure of ours for {list(ours.index[ours.isna()])}"
        # A peer is compared on the cases that it answers.
        singles = pd.Series({name: self.ratio(ours[own.notna()], own.dropna()) for name, own in others.items()})
        losses = others if self.measure == "error" else -others
        best, winners = losses.min(axis=1).abs(), losses.idxmin(axis=1)
        by_case = pd.Series({case: self.ratio(ours[[case]], best[[case]]) for case in ours.index})
        # Where we score zero more than once, the worst is where the most could be had.
        worst = max(ours.index, key=lambda case: (by_case[case], best[case]))
        return [
            self.name,
            len(done),
            sum(each.is_development for each in done),
            RATIOS[self.measure],
            f"{singles[self.others[0]]:.2f} ({self.others[0]})",
            f"{singles.max():.2f} ({singles.idxmax()}, on {others[singles.idxmax()].count()})",
            f"{self.ratio(ours, best):.2f}",
            int((by_case > 1).sum()),
            f"{by_case[worst]:.2f} ({worst}: {ours[worst]:.3g} against {best[worst]:.3g} for {winners[worst]})",
        ]


def report(*jobs: Job) -> None:
    table("Summary: a ratio under 1 is in our favour", HEADER, [job.summary(job.run()) for job in jobs])
