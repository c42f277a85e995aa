"""A cache of the cross-validated scores of column subsets, filled by JAX or by scikit-learn."""

import math
from typing import Any

import numpy as np
from sklearn.utils.parallel import delayed

from jaxpso.sklearn._compiled import CompiledScores, Validation, compiled_scores

_TRIAL = 64  # after this many subsets, JAX is dropped if it passes most of them to scikit-learn


def _key(mask: np.ndarray) -> bytes:
    return np.packbits(mask).tobytes()


class Scores:
    """Scores masks in JAX where that gives scikit-learn's answer, and by scikit-learn elsewhere.

    Args:
        validation: the cross-validation to compute.
        parallel: a `Parallel`, for the subsets that scikit-learn scores.
        most: the size of the largest subset to come; 0 leaves everything to scikit-learn.

    Attributes:
        failures: the errors of the subsets that could not be scored.
        best_by_size: for each number of features, the best score and its mask.
    """

    def __init__(self, validation: Validation, parallel: Any, most: int) -> None:
        self._validation, self._parallel, self._most = validation, parallel, most
        self._known: dict[bytes, float] = {}
        self._compiled: CompiledScores | None = None
        self._scored_in_jax: set[bytes] = set()
        self._sent_to_jax = 0
        self.failures: list[Exception] = []
        self.best_by_size: dict[int, tuple[float, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self._known)

    def __contains__(self, mask: np.ndarray) -> bool:
        return _key(mask) in self._known

    def __call__(self, masks: np.ndarray) -> np.ndarray:
        """The mean score of each mask; NaN if it has none."""
        keys = [_key(mask) for mask in masks]
        new = [mask for mask in dict(zip(keys, masks, strict=True)).values() if mask not in self]
        if self._most and new:
            self._try_jax(new.pop(0))
        if self._compiled is not None and new:
            for mask, score in zip(new, self._compiled(np.array(new)), strict=True):
                if not math.isnan(score):
                    self._scored_in_jax.add(_key(mask))
                    self._store(mask, score)
            self._sent_to_jax += len(new)
            if self._sent_to_jax >= max(_TRIAL, 2 * len(self._scored_in_jax)):
                self._compiled = None
        if new := [mask for mask in new if mask not in self]:
            outcomes = self._parallel(delayed(self._validation.score)(mask) for mask in new)
            for mask, outcome in zip(new, outcomes, strict=True):
                self._store(mask, outcome)
        if self.failures and len(self.failures) == len(self):
            raise self.failures[0]
        return np.array([self._known[key] for key in keys])

    def _try_jax(self, mask: np.ndarray) -> None:
        """Score one subset with scikit-learn, which checks the input. Use JAX only if it agrees."""
        outcome, most, self._most = self._validation.score(mask), self._most, 0
        self._store(mask, outcome)
        if isinstance(outcome, Exception):
            return
        if not (compiled := compiled_scores(self._validation, most)):
            return
        score = compiled(mask[None])[0]
        if math.isnan(score) or np.isclose(score, outcome, *[compiled.epsilon**0.5] * 2):
            self._compiled = compiled

    def _store(self, mask: np.ndarray, outcome: float | Exception) -> None:
        if isinstance(outcome, Exception):
            self.failures.append(outcome)
            outcome = math.nan
        self._known[_key(mask)], size = outcome, int(mask.sum())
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
        if _key(mask) not in self._scored_in_jax:
            return self._known[_key(mask)]
        if isinstance(outcome := self._validation.score(mask), Exception):
            raise outcome
        return outcome
