"""Cross-validated scores of subsets of the user's columns, each computed once."""

import dataclasses
import math
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import delayed

from jaxpso.sklearn._compiled import CompiledScores, compiled_scores

_TRIAL = 64  # subsets, after which JAX is dropped if it leaves most of them in doubt


@dataclasses.dataclass(frozen=True)
class Validation:
    """The arguments of `cross_val_score`, with the folds drawn.

    Of `params`, `fit_params` reach the estimator and `score_params` the scorer.
    """

    estimator: Any
    X: Any
    y: Any
    splits: list[Any]
    scoring: Any
    params: dict[str, Any]
    fit_params: dict[str, Any]
    score_params: dict[str, Any]

    def score(self, mask: np.ndarray) -> float | Exception:
        try:
            scores = cross_val_score(
                clone(self.estimator),
                _safe_indexing(self.X, np.flatnonzero(mask), axis=1),
                self.y,
                cv=self.splits,
                scoring=self.scoring,
                params=self.params,
                error_score="raise",
            )
        except Exception as error:  # some subsets may be unfit for it, as too few columns
            return error
        return float(scores.mean())

    def compiled(self, most: int) -> CompiledScores | None:
        data = self.estimator, self.X, self.y, self.splits, self.scoring
        return compiled_scores(*data, most, self.fit_params, self.score_params)


def _name(mask: np.ndarray) -> bytes:
    return np.packbits(mask).tobytes()


class Scores:
    """Scores masks in JAX where that gives scikit-learn's answer, and by scikit-learn elsewhere.

    Args:
        validation: what to compute.
        parallel: a `Parallel`, for scikit-learn's share.
        most: the columns in the largest subset to come; 0 leaves everything to scikit-learn.

    Attributes:
        failures: the errors of the subsets that could not be scored.
        best_by_size: for each number of features, the best score and its mask.
    """

    def __init__(self, validation: Validation, parallel: Any, most: int) -> None:
        self._validation, self._parallel, self._most = validation, parallel, most
        self._known: dict[bytes, float] = {}
        self._compiled: CompiledScores | None = None
        self._estimated: set[bytes] = set()  # scored in JAX
        self._offered = 0  # to JAX
        self.failures: list[Exception] = []
        self.best_by_size: dict[int, tuple[float, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self._known)

    def __contains__(self, mask: np.ndarray) -> bool:
        return _name(mask) in self._known

    def __call__(self, masks: np.ndarray) -> np.ndarray:
        """The mean score of each mask; NaN if it has none."""
        names = [_name(mask) for mask in masks]
        new = [
            m for name, m in dict(zip(names, masks, strict=True)).items() if name not in self._known
        ]
        if self._most and new:
            self._try_jax(new.pop(0))
        if self._compiled is not None and new:
            for mask, score in zip(new, self._compiled(np.array(new)), strict=True):
                if not math.isnan(score):
                    self._estimated.add(_name(mask))
                    self._note(mask, score)
            self._offered += len(new)
            if self._offered >= max(_TRIAL, 2 * len(self._estimated)):
                self._compiled = None
        if new := [mask for mask in new if mask not in self]:
            outcomes = self._parallel(delayed(self._validation.score)(mask) for mask in new)
            for mask, outcome in zip(new, outcomes, strict=True):
                self._note(mask, outcome)
        if self.failures and len(self.failures) == len(self):
            raise self.failures[0]
        return np.array([self._known[name] for name in names])

    def _try_jax(self, mask: np.ndarray) -> None:
        """Let scikit-learn check the input on one subset, and keep JAX only if it agrees there."""
        outcome, most, self._most = self._validation.score(mask), self._most, 0
        self._note(mask, outcome)
        if isinstance(outcome, Exception) or not (compiled := self._validation.compiled(most)):
            return
        score = compiled(mask[None])[0]
        if math.isnan(score) or np.isclose(score, outcome, *[compiled.epsilon**0.5] * 2):
            self._compiled = compiled

    def _note(self, mask: np.ndarray, outcome: float | Exception) -> None:
        if isinstance(outcome, Exception):
            self.failures.append(outcome)
            outcome = math.nan
        self._known[_name(mask)], size = outcome, int(mask.sum())
        if outcome > self.best_by_size.get(size, (-math.inf,))[0]:
            self.best_by_size[size] = outcome, mask.copy()

    def front(self) -> list[int]:
        """The sizes whose best subset scores more than any smaller one."""
        sizes = np.array(sorted(self.best_by_size))
        best = np.maximum.accumulate([self.best_by_size[size][0] for size in sizes])
        return sizes[np.append(True, ~np.isclose(best[1:], best[:-1], 1e-12, 0))].tolist()

    def table(self, sizes: list[int]) -> dict[str, Any]:
        """The best subsets of these sizes, as columns."""
        return {
            "n_features": np.array(sizes),
            "mean_test_score": np.array([self.best_by_size[size][0] for size in sizes]),
            "support": [self.best_by_size[size][1] for size in sizes],
        }

    def by_scikit_learn(self, mask: np.ndarray) -> float:
        """scikit-learn's own score of a mask that has been scored."""
        if _name(mask) not in self._estimated:
            return self._known[_name(mask)]
        if isinstance(outcome := self._validation.score(mask), Exception):
            raise outcome
        return outcome
