"""The training loop."""

import math
import time
from dataclasses import dataclass, replace
from typing import NoReturn

from sparse_llm.data.errors import DataError
from sparse_llm.data.stream.loader import Batch, Loader
from sparse_llm.errors import Stopped
from sparse_llm.training.callback import Callback, OnStep
from sparse_llm.training.checkpoints import Checkpoints
from sparse_llm.training.divergence import MAX_SKIPPED_IN_A_ROW, divergence
from sparse_llm.training.logs.log import Log
from sparse_llm.training.logs.metrics import PeakMemory, Row, data_row, penalty_row, step_row, validation_row
from sparse_llm.training.results import score_during_training
from sparse_llm.training.signals import StopRequest
from sparse_llm.training.start import RunState
from sparse_llm.training.step.optimizer import learning_rate


@dataclass
class Loop:
    state: RunState
    batches: Loader
    checkpoints: Checkpoints
    log: Log
    stop: StopRequest
    on_step: OnStep | None

    def __post_init__(self) -> None:
        self.config, self.world = self.state.learner.config, self.state.learner.world
        self.stop.wake = lambda: self.batches.close()
        self._saved_step = self.state.step

    def run(self) -> None:
        try:
            self._steps()
        finally:
            self.batches.close()

    def _steps(self) -> None:
        state, learner, train = self.state, self.state.learner, self.config.train
        memory, first_step = PeakMemory(self.world.device), state.step + 1
        callback = self.on_step and Callback(self.on_step, learner)
        for step in range(first_step, train.steps + 1):
            if step > first_step and step in self.config.data.stage_starts():
                self.batches.close()
                self.batches = state.open_batches()
            started, runtime = time.perf_counter(), learner.runtime
            lr, l1, factors = learning_rate(train, step), learner.l1.coefficient(step), learner.l1.layer_factors()
            batch, data_metrics = self._next_batch_or_stop()
            learner.step = step
            outcome = learner.accumulate_gradients(batch.tokens, l1)
            updating = time.perf_counter()
            learner.update(outcome, step, lr)
            updated = time.perf_counter()
            learner.revive_dead_neurons(outcome, step)
            state.step, state.tokens, state.position = step, state.tokens + train.step_tokens, batch.state
            state.skipped_in_a_row = 0 if outcome.is_finite else state.skipped_in_a_row + 1
            state.skipped += not outcome.is_finite

            seconds = (time.perf_counter() - started, updated - updating)
            row = {"step": step, "tokens": state.tokens}
            row |= step_row(learner, step, outcome, lr=lr, skipped=state.skipped, seconds=seconds) | data_metrics
            row |= penalty_row(outcome, l1, factors, self.config.sparsity.l1_scale)
            if self._due(train.validate_every):
                row |= self._validate()
            if learner.runtime != runtime:
                self.world.say(f"All ranks run eagerly from step {step}, since {learner.runtime.why_eager}.")
                self.world.run_on_rank0(lambda: learner.runtime.save(self.checkpoints.run))
            row |= memory.read()
            is_diverged, saving = state.skipped_in_a_row >= MAX_SKIPPED_IN_A_ROW, self.config.checkpoint
            saves = self._due(saving.every) or saving.is_milestone(step)
            if self.config.eval.every and self._due(self.config.eval.every) and not is_diverged:
                if saves:
                    self._save_before_scoring(row)
                row |= score_during_training(state, self.checkpoints.run, self.stop)
            if callback:
                row |= callback(row)
            self.log.write(row)

            if is_diverged:
                self._stop_diverged()
            if saves:
                self._save()
            elif step == self.checkpoints.spared_step:  # only an extension needs it
                self.log.sync()
                self.checkpoints.save(step, *state.checkpoint(), is_optional=True)
        self.checkpoints.wait()

    def _validate(self) -> Row:
        sets = self.state.validation_sets
        results = [(suffix, weight, self.state.learner.validate(rows)) for suffix, weight, rows, _ in sets]
        return validation_row(results, self.state.bytes_per_token)

    def _stop_diverged(self) -> NoReturn:
        self.checkpoints.wait()
        # Huge weights can give a finite loss, since the norms then output zeros, but not one better than chance.
        chance = math.log(self.state.corpus.vocab_size)
        weights_are_good = self._validate()["val/ce"] < 0.99 * chance
        raise divergence(self.state, self.checkpoints.run, weights_are_good)

    def _next_batch_or_stop(self) -> tuple[Batch, Row]:
        """The ranks meet here, on the host, and either all continue or all save and stop.

        So a rank that waits for its data does not run the others into NCCL's timeout, and one that fails gives
        them the cause.
        """
        batch, failure = None, None
        try:
            batch = None if self.stop.signal else next(self.batches, None)
        except DataError as error:
            failure = error
        progress = (batch.passes, batch.empty_documents) if batch else ([], 0)
        failed = failure is not None or self.log.failed() or self.checkpoints.failed()
        signals, failures, passes, empty = zip(*self.world.gather((self.stop.signal, failed, *progress)), strict=True)
        if batch and not any(signals + failures):
            total = replace(batch, passes=list(map(sum, zip(*passes, strict=True))), empty_documents=sum(empty))
            return batch, data_row(total, self.state.corpus.is_mixed)
        self._save()
        self.checkpoints.wait()  # one of these two raises a failure to write

        def raise_failure() -> None:
            if failure and not any(signals):
                raise type(failure)(f"{failure} The same command goes on after step {self.state.step}.") from failure

        self.world.together(raise_failure)
        raise Stopped(max(signals), self.state.step)

    def _due(self, every: int) -> bool:
        return self.state.step == self.config.train.steps or (every > 0 and self.state.step % every == 0)

    def _save_before_scoring(self, row: Row) -> None:
        """Scoring may take longer than the job has left."""
        self.log.write_draft(row)
        self._save()
        self.checkpoints.wait()
        if self.on_step:  # which sees the scores, and may change the model; so the step is saved again after it
            self._saved_step -= 1

    def _save(self) -> None:
        state = self.state
        self.log.sync()  # a checkpoint must never be ahead of the metrics
        if state.step > self._saved_step:
            self.checkpoints.save(state.step, *state.checkpoint())
            self._saved_step = state.step
