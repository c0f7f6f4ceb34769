"""That the benchmark measures what it says. No test here depends on a time."""

import csv
import shutil
import sys
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from sparse_llm.bench import llama_cpp, race
from sparse_llm.bench.blocks import screen_candidates
from sparse_llm.bench.energy import NoMeter, rapl
from sparse_llm.bench.models import ModelPair
from sparse_llm.bench.race import BenchError, Benchmark, Case, kept_bytes
from sparse_llm.bench.suites import Suites, break_even_density
from sparse_llm.bench.workloads import synthetic_block, synthetic_model
from sparse_llm.cli.main import main
from sparse_llm.model.config import ModelConfig
from sparse_llm.ops.mlp import layer_of
from sparse_llm.ops.native.backends import open_library
from sparse_llm.ops.native.cpu import PLAIN, SCREENED
from sparse_llm.ops.plan import choose_plan

BENCHMARK = Benchmark(torch.device("cpu"), rounds=3, turn_seconds=0)


@pytest.fixture
def short_turns(monkeypatch):
    """The command repeats each contender for 5 ms in place of 250."""
    monkeypatch.setattr(race, "Benchmark", partial(Benchmark, turn_seconds=0.005))


@pytest.mark.parametrize("density", [0.001, 0.02, 0.4, 1])
def test_a_synthetic_block_has_the_stated_density(density):
    assert synthetic_block(400, 64, 2000, density * 2000, gated=True).mean_nonzeros() == pytest.approx(
        density * 2000, rel=0.03
    )


def test_synthetic_weights_have_the_stated_groups():
    block = synthetic_block(400, 64, 2000, 250, gated=True, group=16)
    assert block.gate.shape == (125, 64) and block.mean_nonzeros() == pytest.approx(250, rel=0.03)
    shape = ModelConfig(2, 64, 2, intermediate_size=512, vocab_size=99, gate_group=8)
    pair = ModelPair(synthetic_model(shape, 0.125, 64, torch.device("cpu")), torch.randint(99, (2, 64)), "auto")
    for block, nonzeros in pair.watch(pair.tokens):
        assert block.group == 8 and nonzeros == pytest.approx(64, rel=0.3)


def test_its_activity_is_uneven():
    x, gate, _, _ = synthetic_block(1000, 128, 2000, 20, gated=True)
    active = (x @ gate.T > 0).float()
    assert active.sum(1).max() >= 9.5 * 20
    assert active.sum(0).max() >= 10 * active.sum(0).mean()


def test_a_few_tokens_overflow_their_tiles_and_the_candidates_are_counted(monkeypatch):
    block = synthetic_block(512, 256, 5632, 29, gated=True)
    counts = (block.x @ block.gate.T > 0).sum(1)
    assert (counts > 0.199 * 5632).sum() == 2 and counts.float().mean() == pytest.approx(29, rel=0.01)
    for gemm, low, high in ((SCREENED, 29, 32), (PLAIN, None, None)):
        monkeypatch.setattr(open_library("cpu", torch.device("cpu")), "select_gemm", lambda *_, gemm=gemm: gemm)
        found = screen_candidates(block)
        assert low < found < high if low else found is None


def test_a_wrong_contender_is_not_timed():
    case = Case("sum", 1, {"eager": lambda: [torch.ones(4)], "ours": lambda: [torch.ones(4) * 1.01]}, tolerance=1e-3)
    with pytest.raises(BenchError, match=r"ours differs from eager by 1\.0e-02"):
        BENCHMARK.run(case)


def test_contenders_take_turns_and_their_peak_memory_is_counted():
    order = []

    def contender(name, megabytes):
        def run():
            order.append(name)
            return [torch.empty(megabytes * 10**6, dtype=torch.uint8).shape for _ in range(3)][:0]

        return run

    rows = BENCHMARK.run(Case("alloc", 1, {"eager": contender("a", 8), "ours": contender("b", 2)}))
    assert "".join(order[-6:]) == "abbaab"
    assert [row.peak_mb for row in rows] == [8, 2]


def test_kept_bytes_leave_out_the_inputs():
    x = torch.ones(100, requires_grad=True)
    assert kept_bytes(lambda: (x * x).sin(), [x]) == 400


def test_rapl_sums_packages_across_a_wrap(tmp_path):
    with pytest.raises(NoMeter, match="no RAPL"):
        rapl(tmp_path)
    for zone, name in (("0", "package-0"), ("1", "package-1"), ("0:0", "core")):
        (folder := tmp_path / f"intel-rapl:{zone}").mkdir()
        for file, text in (("name", name), ("energy_uj", "9000000"), ("max_energy_range_uj", "10000000")):
            (folder / file).write_text(text + "\n")
    joules = rapl(tmp_path)()
    for zone, reading in (("0", "9500000"), ("1", "1000000"), ("0:0", "9400000")):
        (tmp_path / f"intel-rapl:{zone}" / "energy_uj").write_text(reading)
    assert joules() == 2.5


@pytest.mark.slow
@pytest.mark.usefixtures("short_turns")
def test_every_suite_reaches_the_table_the_csv_and_the_plot(tmp_path, capsys):
    suites = ["kernel", "block", "grouped", "density", "scaling", "model", "train", "generate"]
    options = ["--recipe=quickstart", "--tokens=128", "--active=0.02", "--rounds=1", "--no-compile", "--dtype=fp32"]
    main(["bench", *suites, *options, "--device=cpu", f"--out={tmp_path}"])
    with (tmp_path / "bench.csv").open() as file:
        rows = list(csv.DictReader(file))
    output = capsys.readouterr().out
    assert all(row["case"] in output and float(row["median_ms"]) > 0 and row["hardware"] for row in rows)
    assert {"torch.sparse CSR", "sparse-llm auto", "sparse-llm cpu", "sparse-llm trainer", "fused AdamW"} <= {
        row["contender"] for row in rows
    }
    assert {"model forward", "model forward and backward", "generation"} <= {row["case"] for row in rows}
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
    prompt = {row["contender"]: row for row in rows if row["case"] == "prompt"}
    assert {"sparse-llm int8", "sparse-llm int4"} <= prompt.keys()
    long = {row["contender"]: row for row in rows if row["case"].startswith("generation after")}
    assert float(long["sparse-llm int4"]["read_gb_per_second"]) > 0 and "Memory bandwidth" in output
    if shutil.which("llama-bench"):
        assert float(prompt["llama.cpp Q8_0"]["over_peer"]) == 1 and "llama.cpp Q4_K_M" in prompt
        assert max(float(long[f"llama.cpp Q4_0{option}"]["over_q4_0"]) for option in ("", " -fa off")) == 1
        assert "CPU : " in output


def test_a_build_of_llama_cpp_without_the_processors_instructions_is_called_out(monkeypatch):
    monkeypatch.setattr(llama_cpp, "cpu_has", lambda flag: flag == "avx2")
    assert "has AVX2, which" in llama_cpp.describe_build("CPU : SSE3 = 1 | OPENMP = 1 | ")
    assert "unfair" not in llama_cpp.describe_build("CPU : SSE3 = 1 | AVX2 = 1 | ")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["blok"], "no suite 'blok'"),
        (["--active=5"], "a fraction above 0"),
        (["--checkpoint=x"], "go together"),
        (["--recipe=9b"], "0.5b"),
        (["--gate-group=7"], "does not divide the 5632 neurons"),
    ],
)
def test_bad_arguments(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(["bench", *arguments])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("speedups", "expected"), [((4, 2, 0.5), 0.02 + 0.02 / 3), ((0.9, 2, 2), 0), ((3, 3, 3), 0.04)], ids=str
)
def test_the_break_even_density_is_where_the_slower_pass_stops_winning(speedups, expected):
    rows = [
        SimpleNamespace(contender=contender, nonzeros=nonzeros, speedup=factor * speedup)
        for nonzeros, speedup in zip((10, 20, 40), speedups, strict=True)
        for contender, factor in (("sparse-llm cpu", 3), ("sparse-llm cpu", 1), ("sparse-llm auto", 0.01))
    ]
    assert break_even_density(rows, "cpu", 1000) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("terminal", "options", "kept"), [(False, [], False), (False, ["--keep"], True), (True, [], True)]
)
@pytest.mark.usefixtures("short_turns")
def test_the_break_even_density_is_kept_only_if_asked_and_then_decides(
    tmp_path, monkeypatch, capsys, terminal, options, kept
):
    open_library("cpu", torch.device("cpu"))  # before the cache moves
    monkeypatch.setenv("SPARSE_LLM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(Suites, "density", Suites.scaling)
    monkeypatch.setattr("sparse_llm.bench.suites.break_even_density", lambda *_: 0.31)
    for stream in (sys.stdin, sys.stdout):
        monkeypatch.setattr(stream, "isatty", lambda: terminal)
    monkeypatch.setattr("builtins.input", lambda _: "y")
    sizes = ["--recipe=quickstart", "--tokens=8", "--rounds=1", "--device=cpu", "--dtype=fp32"]
    main(["bench", "density", *sizes, *options, f"--out={tmp_path}"])
    assert ("add --keep" in capsys.readouterr().out) != kept
    layer = layer_of(torch.empty(1, 2048), torch.empty(1000, 0), "auto")
    assert [choose_plan(layer, nonzeros).sparse for nonzeros in (300, 320)] == [kept, False]
    assert choose_plan(layer._replace(group=8), 320).sparse  # groups have a break-even density of their own
