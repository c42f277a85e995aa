"""Making the runs of a Python objective one after another, each with its share of the limits."""

import contextlib
import dataclasses
import functools
import math
import time
from typing import Any

import numpy as np
from jax import Array

from jaxpso._engine.core import pytrees, random, score
from jaxpso._engine.core.digest import digest
from jaxpso._engine.loop.result import Result, Status
from jaxpso._engine.loop.task import ENDED, Carry, Layout, Task
from jaxpso._engine.run import averaging, executor, host, identity
from jaxpso._engine.run.checkpoint import Checkpoint, FilePath
from jaxpso._engine.run.python_objective import Cache, PythonObjective, scores_of

_IDLE = 200  # a run ends after so many iterations with neither a new position nor an improvement


class HostRuns:
    """Makes `runs` runs, each with an equal share of the time and the `evaluations` left.

    A saved run's `Carry.memory` counts its idle iterations, so that checkpoints hold that too.
    """

    def __init__(
        self,
        task: Task,
        layout: Layout,
        evaluate: PythonObjective,
        repair: Any,
        control: executor.Control,
        runs: int,
        evaluations: int | None,
    ) -> None:
        self._task, self._layout, self._loop = task, layout.alone(), host.HostLoop(task, layout)
        self._evaluate, self._control = evaluate, control
        self._repair = host.Repair(repair, layout.shape)
        self._runs, self._evaluations, self._samples = runs, evaluations, None
        if evaluate.noisy and evaluations is not None:
            self._samples = averaging.samples_for(evaluations // runs)
            self._evaluations = evaluations - runs * self._samples
        self._began, self._best = time.monotonic(), math.inf
        self._saved: Checkpoint | None = None
        self._spent: dict[int, int] = {}  # the evaluations of each run that has begun
        self._unconfirmed: set[bytes] = set()  # positions whose values come from a file

    def run(self, key: Array) -> Result:
        results: list[Result] = []
        with contextlib.ExitStack() as stack:
            if self._control.checkpoint is not None:
                stack.callback(self._open(self._control.checkpoint, key).save)
            while len(results) < self._runs and not (results and self._evaluate.cancelled):
                results.append(self._one(key, len(results)))
        if not self._evaluate.cancelled:
            self._show(1.0)
        elif not self._evaluate.cache.count:
            raise KeyboardInterrupt  # there is no best so far
        return executor.joined(results)

    def _begin(self, key: Array, run: int) -> Carry:
        return self._loop.first(key, run)._replace(memory=np.zeros(1, np.int32))

    def _repair_digest(self) -> str:
        """A hash of two fixed positions after the repair; a constant if the repair is random."""
        seed: Any = np.zeros(2, np.uint32)
        x = np.asarray(random.bits(seed, (2, *self._layout.shape)), np.int8)
        first, second = (digest(self._repair(seed, 0, x, lambda: None)) for _ in range(2))
        return first if first == second else digest(None)

    def _open(self, path: FilePath, key: Array) -> Checkpoint:
        task, cache = self._task, self._evaluate.cache
        code = {"other args": digest(self._evaluate.args), "another repair": self._repair_digest()}
        foreign = pytrees.is_foreign(task.algorithm)
        code["another method"] = (
            identity.program_digest(task, self._layout) if foreign else digest(None)
        )
        self._saved = saved = Checkpoint(path, task, self._layout, key, range(self._runs), code)
        cache.keep_beside(saved.file, resumed=saved.resumed)
        saved.load(self._begin(key, 0), cache.count)
        saved.before_saving = cache.save  # so that the values are never behind the checkpoint
        bests = saved.bests()
        samples = [(x, scores_of(values)) for x, values in cache.samples]
        self._unconfirmed = {*cache.values, *(Cache.name(x) for x, _ in (*samples, *bests))}
        for x, found in (*bests[:1], *samples):
            self._confirm(x, found)
        # Runs share the values, so only a replay from the start gives each the count that it would
        # have had. It costs no evaluation.
        whole = self._evaluate.cached and len(cache.values) == cache.count and not saved.upgraded
        if self._runs > 1 and whole and self._control.deadline == math.inf:
            saved.forget()
        self._spent = saved.evaluations()
        cache.rewind(sum(self._spent.values()))
        return saved

    def _confirm(self, x: np.ndarray, found: np.ndarray) -> None:
        """Evaluate a position again, outside the limit, if its value is still only the file's."""
        name = Cache.name(x)
        if self._saved is None or self._evaluate.noisy or name not in self._unconfirmed:
            return
        self._unconfirmed.discard(name)
        tolerance = 1e-5 if self._evaluate.vectorized else 1e-12  # a batch may be rounded otherwise

        def evaluate() -> np.ndarray:
            return scores_of(self._evaluate.values_of(x[None])[0])

        if not identity.confirm(self._saved.file, found, evaluate, tolerance):
            self._unconfirmed.clear()

    def _show(self, done: float) -> None:
        control = self._control
        if control.progress is not None:
            timed = (time.monotonic() - self._began) / max(control.deadline - self._began, 1e-9)
            counted = self._evaluate.cache.count / (self._evaluations or math.inf)
            control.progress(min(1.0, max(done, timed, counted)), self._best)

    def _evaluate_batch(self, seed: Any, x: np.ndarray, swarm: Any, number: int) -> host.Evaluation:
        x = self._repair(seed, number, x, swarm)
        if self._evaluate.takes_key:
            step: Any = np.int32(number)
            self._evaluate.use_key(np.asarray(random.stream(seed, step, random.NOISE)))
        values, count = self._evaluate(x)
        target = self._task.target
        reached = not math.isnan(target) and ((values[0] <= target) & (values[1] <= 0)).any()
        return x, values, count, self._evaluate.cut_short or bool(reached)

    def _status(self, going: bool, idle: int) -> Status | None:
        """Why the run ends here, beyond the rules that its record shows."""
        evaluate = self._evaluate
        if evaluate.cancelled:
            return Status.INTERRUPTED
        if time.monotonic() >= evaluate.deadline and (going or evaluate.cut_short):
            return Status.TIME
        if evaluate.cut_short:
            return Status.ITERATIONS
        return Status.PATIENCE if going and idle >= _IDLE else None

    def _one(self, key: Array, run: int) -> Result:
        evaluate, saved, spent, now = self._evaluate, self._saved, self._spent, time.monotonic()
        evaluate.deadline = now + (self._control.deadline - now) / (self._runs - run)
        evaluate.halted = False
        if self._evaluations is not None:
            share = self._evaluations * (run + 1) // self._runs
            so_far = sum(count for each, count in spent.items() if each <= run)
            evaluate.allowance = min(share - so_far, self._evaluations - sum(spent.values()))
        carry, loop = self._begin(key, run), self._loop
        if saved is not None and run in saved:
            carry = saved.carry(run, carry)
        loop.begin(carry._replace(memory=None))
        idle, going = int(carry.memory[0]), np.asarray(loop.carry.taken) != ENDED
        status = Status.PATIENCE if going and idle >= _IDLE else None
        evaluate_batch = functools.partial(self._evaluate_batch, np.asarray(carry.record.seed)[0])
        while going and status is None:
            count = evaluate.cache.count
            loop.iterate(evaluate_batch)
            record, going = loop.carry.record, np.asarray(loop.carry.taken) != ENDED
            best, taken, improved_at = (
                np.asarray(a)[0] for a in (record.best_score, record.iteration, record.improved_at)
            )
            idle = 0 if evaluate.cache.count > count or improved_at == taken - 1 else idle + 1
            if saved is not None and not evaluate.cut_short:
                memory = np.full(1, idle, np.int32)
                saved.keep(run, loop.carry._replace(state=loop.state(), memory=memory))
            if best[score.VIOLATION] == 0:
                self._best = min(self._best, float(best[score.COST]))
            self._show((run + int(taken) / (int(self._task.iterations) + 1)) / self._runs)
            status = self._status(going, idle)
        result = loop.report()
        if status is not None and result.status[0] != Status.TARGET:
            result.status[0] = status
        spent[run] = int(result.evaluations[0])
        self._confirm(result.position[0], np.asarray(loop.carry.record.best_score)[0])
        return self._averaged(key, run, result) if evaluate.noisy else result

    def _averaged(self, key: Array, run: int, result: Result) -> Result:
        """With the mean of new evaluations. After Ctrl-C none is made, and its error is unknown."""
        if self._evaluate.cancelled:
            return dataclasses.replace(result, standard_error=np.full(1, np.nan))
        samples = self._samples or averaging.samples_for(int(result.evaluations[0]))
        seed = random.seed_of(averaging.keys_for(key, run, 1)[0])
        values = self._evaluate.repeated(
            result.position[0], np.asarray(random.words(seed, (samples, 2)))
        )
        return averaging.with_means(result, averaging.mean_and_error(values)[None], samples)
