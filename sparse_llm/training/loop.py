"""The training loop."""

import math
import time
from dataclasses import replace
from typing import NoReturn

from sparse_llm.data.errors import DataError, Outage
from sparse_llm.data.stream.loader import Batch, Loader
from sparse_llm.training.checkpoints import Checkpoints
from sparse_llm.training.divergence import MOST_IN_A_ROW, divergence
from sparse_llm.training.errors import DataOutage, RunError, Stopped
from sparse_llm.training.logs.log import Log
from sparse_llm.training.logs.metrics import PeakMemory, Row, data_row, step_row
from sparse_llm.training.optimizer import learning_rate
from sparse_llm.training.signals import StopRequest
from sparse_llm.training.start import RunState


class Loop:
    def __init__(self, state: RunState, checkpoints: Checkpoints, log: Log, stop: StopRequest) -> None:
        self.state, self.checkpoints, self.log, self.stop = state, checkpoints, log, stop
        self.config, self.world = state.learner.config, state.learner.world
        self._saved_step = state.step
        train = self.config.train
        self._validation = state.corpus.validation_sets(train.seq_len, -(-train.validation_tokens // train.seq_len))

    def run(self) -> None:
        state, learner, config, train = self.state, self.state.learner, self.config, self.config.train
        memory = PeakMemory(self.world.device)
        with self._open_batches() as batches:
            self.stop.wake = batches.close
            for step in range(state.step + 1, train.steps + 1):
                started, setup = time.perf_counter(), learner.setup
                lr, l1 = learning_rate(train, step), learner.l1.coefficient(step)
                batch, of_data = self._next_batch_or_stop(batches)
                outcome = learner.accumulate_gradients(batch.tokens, l1)
                updating = time.perf_counter()
                learner.update(outcome, step, lr)
                updated = time.perf_counter()
                learner.revive_dead_neurons(outcome, step)
                state.step, state.position = step, batch.state
                state.skipped_in_a_row = 0 if outcome.is_finite else state.skipped_in_a_row + 1
                state.skipped += not outcome.is_finite
                seconds = (time.perf_counter() - started, updated - updating)
                row = step_row(learner, step, outcome, lr=lr, l1=l1, skipped=state.skipped, seconds=seconds) | of_data
                if self._due(train.validate_every):
                    row |= self._validate()
                if learner.setup != setup:
                    self.world.say(f"All ranks go on eagerly from step {step}, since {learner.setup.why_eager}.")
                    self.world.run_on_rank0(lambda: learner.setup.save(self.checkpoints.run))
                self.log.write(row | memory.read())
                if state.skipped_in_a_row >= MOST_IN_A_ROW:
                    self._stop_diverged()
                if self._due(config.checkpoint.every) or step == self.checkpoints.spared_step:
                    self._save()
        self.checkpoints.wait()

    def _validate(self) -> Row:
        row = {"val/ce": 0.0, "val/nonzeros": 0.0}
        for ending, weight, rows in self._validation:
            ce, nonzeros = self.state.learner.validate(rows)
            row["val/ce"] += weight * ce
            row["val/nonzeros"] += weight * nonzeros
            row |= {f"val/ce{ending}": ce} if ending else {}
        return row

    def _stop_diverged(self) -> NoReturn:
        self.checkpoints.wait()
        # Huge weights can give a finite loss, since the norms then output zeros, but not one better than chance.
        chance = math.log(self.state.corpus.vocab_size)
        weights_are_good = self._validate()["val/ce"] < 0.99 * chance
        raise divergence(self.state, self.checkpoints.run, weights_are_good)

    def _open_batches(self) -> Loader:
        train, world = self.config.train, self.world
        return world.together(
            lambda: self.state.corpus.batches(
                seed=train.seed,
                batch_size=train.batch_size,
                seq_len=train.seq_len,
                rank=world.rank,
                world_size=world.size,
                state=self.state.position,
            )
        )

    def _next_batch_or_stop(self, batches: Loader) -> tuple[Batch, Row]:
        """The ranks meet here, on the host, and all go on or all save and stop.

        So a rank that waits for its data does not run the others into NCCL's timeout, and one that fails gives
        them the cause.
        """
        batch, cause = None, None
        try:
            batch = None if self.stop.signal else next(batches, None)
        except DataError as error:
            cause = (str(error), isinstance(error, Outage))
        progress = (batch.passes, batch.empty_documents) if batch else ([], 0)
        cannot_write = self.log.failed() or self.checkpoints.failed()
        reports = self.world.gather((cause, self.stop.signal, cannot_write, *progress))
        causes, signals, write_failures, passes, empty = zip(*reports, strict=True)
        if batch and not any(causes + signals + write_failures):
            total = replace(batch, passes=list(map(sum, zip(*passes, strict=True))), empty_documents=sum(empty))
            return batch, data_row(total, self.state.corpus.is_mixed)
        self._save()
        self.checkpoints.wait()  # one of these two raises a failure to write
        if any(signals):
            raise Stopped(max(signals), self.state.step)
        message, is_outage = next(filter(None, causes))
        raise (DataOutage if is_outage else RunError)(
            f"{message} The same command goes on after step {self.state.step}."
        )

    def _due(self, every: int) -> bool:
        return self.state.step == self.config.train.steps or (every > 0 and self.state.step % every == 0)

    def _save(self) -> None:
        state = self.state
        self.log.sync()  # a checkpoint must never be ahead of the metrics
        if state.step > self._saved_step:
            self.checkpoints.save(state.step, state.learner.optimizer.tensors(), state.to_json())
            self._saved_step = state.step
