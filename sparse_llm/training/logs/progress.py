"""Progress on the screen: a bar on a terminal, plain lines in a log."""

import math
import sys
import time

from tqdm import tqdm

from sparse_llm.training.logs.metrics import Row

_SECONDS_BETWEEN_LINES = 10


class Progress:
    def __init__(self, steps_done: int, steps: int) -> None:
        self._steps, self._first = steps, steps_done + 1
        self._started = self._printed = time.monotonic()
        self._validation = ""
        self._bar = None
        if sys.stdout.isatty():
            layout = "{n}/{total} |{bar}| {desc}  {remaining} left"
            self._bar = tqdm(total=steps, initial=steps_done, bar_format=layout, file=sys.stdout, dynamic_ncols=True)

    def write(self, row: Row) -> None:
        step, now = row["step"], time.monotonic()
        if "val/ce" in row:
            self._validation = f"  val {row['val/ce']:.3f}"
        loss = row["loss/ce"] if row.get("data/counted_tokens", 1) else None
        shown = "no counted token" if loss is None else f"loss {loss:.3f}"
        status = (
            f"{shown}{self._validation}  active {row['sparsity/active_fraction']:.1%}  "
            f"{row['perf/tokens_per_second']:,.0f} tokens/s"
        )
        if not math.isfinite((loss or 0) + row["optimizer/grad_norm"] + row["sparsity/l1_norm"]):
            tqdm.write(f"Step {step} is not finite, and was skipped.", file=sys.stdout)
        if self._bar is not None:
            self._bar.set_description_str(status, refresh=False)
            self._bar.update()
        elif step == self._first or "val/ce" in row or now - self._printed >= _SECONDS_BETWEEN_LINES:
            left = (now - self._started) / (step - self._first + 1) * (self._steps - step)
            print(f"step {step}/{self._steps}  {status}  {tqdm.format_interval(left)} left", flush=True)
            self._printed, self._validation = now, ""

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
