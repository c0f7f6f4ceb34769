"""`sparse-llm export`."""

from collections.abc import Sequence
from pathlib import Path

from sparse_llm.cli.arguments import command_parser
from sparse_llm.cli.failure import fail

_EXAMPLES = """\
examples:
  sparse-llm export runs/my-run my-model.gguf --dtype int8
  sparse-llm export runs/my-run served/ --as-silu
  sparse-llm export runs/my-run/checkpoints/step-5000 my-model/ --dtype bf16"""


def main(argv: Sequence[str]) -> None:
    description = "Write a model as a transformers folder with a model card, or as a GGUF file for llama.cpp."
    parser = command_parser("export", description, _EXAMPLES)
    add = parser.add_argument
    add("model", help="a run, a step's checkpoint, a folder in transformers format, or a hub id")
    add("out", type=Path, help="the new folder, or for GGUF the new file")
    add("--format", choices=["safetensors", "gguf"], help="default: gguf if OUT ends in .gguf, else safetensors")
    add(
        "--dtype",
        choices=["fp32", "bf16", "int8", "int4"],
        default="fp32",
        help="int8 and int4 are GGUF's Q8_0 and Q4_0; default: fp32",
    )
    add(
        "--as-silu", action="store_true", help="write a ReLU model as a SiLU one that computes the same, for any engine"
    )
    add("--force", action="store_true", help="replace an earlier export at OUT")
    arguments = parser.parse_args(argv)
    out = arguments.out.expanduser()
    is_gguf = arguments.format == "gguf" if arguments.format else out.suffix.lower() == ".gguf"
    if (dtype := arguments.dtype).startswith("int") and not is_gguf:
        fail(f"--dtype {dtype} is for --format gguf; for safetensors use fp32 or bf16, and load with {dtype} weights.")

    from sparse_llm.storage import export
    from sparse_llm.storage.location import locate

    try:
        found = locate(arguments.model)
        export.check_place(out, found, not is_gguf, arguments.force)
        out.resolve().parent.mkdir(parents=True, exist_ok=True)
        (export.export_gguf if is_gguf else export.export_safetensors)(found, out.resolve(), dtype, arguments.as_silu)
    except OSError as error:
        fail(f"Cannot write {out} ({error}); free some space, or name another place.")
    print(f"Wrote {out}.")
