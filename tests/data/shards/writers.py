"""Writes token ids in each tool's layout. `real_writers/` has files from datatrove 0.10.1 and megatron-core 0.16.1."""

import json
import struct
from functools import partial
from itertools import accumulate, chain

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def flat(documents, dtype):
    return np.fromiter(chain.from_iterable(documents), dtype)


def raw(stem, documents, dtype="<u2", suffix=".bin"):
    flat(documents, dtype).tofile(f"{stem}{suffix}")


def llmc(stem, documents, magic=20240520, version=1, dtype="<u2"):
    ids = flat(documents, dtype)
    header = struct.pack("<3i", magic, version, len(ids)).ljust(1024, b"\0")
    stem.with_suffix(".bin").write_bytes(header + ids.tobytes())


def npy(stem, documents, dtype="<u2"):
    np.save(stem, flat(documents, dtype))


def datatrove(stem, documents, dtype="<u2"):
    raw(stem, documents, dtype, ".ds")
    np.cumsum(list(map(len, documents)), dtype="<u8").tofile(f"{stem}.ds.index")


def megatron(stem, documents, dtype="<u2", sentences=False):
    raw(stem, documents, dtype)
    lengths = [n for one in documents for n in ((1, len(one) - 1) if sentences else (len(one),))]
    offsets = np.dtype(dtype).itemsize * np.array([0, *accumulate(lengths[:-1])], "<i8")
    firsts = np.arange(len(documents) + 1, dtype="<i8") * (1 + sentences)
    header = b"MMIDIDX\0\0" + struct.pack("<QBQQ", 1, {"<u2": 8, "<i4": 4}[dtype], len(lengths), len(firsts))
    stem.with_suffix(".idx").write_bytes(header + np.array(lengths, "<i4").tobytes() + bytes(offsets) + bytes(firsts))


def parquet(stem, documents, rows_per_group=70):
    pq.write_table(pa.table({"id": range(len(documents)), "input_ids": documents}), f"{stem}.parquet", rows_per_group)


def arrow(stem, documents):
    table = pa.table({"input_ids": pa.array(documents, pa.large_list(pa.int32()))})
    with pa.ipc.new_stream(f"{stem}.arrow", table.schema) as writer:
        writer.write_table(table, 50)


def jsonl(stem, documents):
    stem.with_suffix(".jsonl").write_text("".join(json.dumps({"input_ids": ids}) + "\n" for ids in documents))


WRITERS = {
    "nanoGPT": raw,
    "raw uint32": partial(raw, dtype="<u4"),
    "raw int64": partial(raw, dtype="<i8"),
    "llm.c": llmc,
    "llm.c Llama 3": partial(llmc, magic=20240801, version=7, dtype="<u4"),
    "llm.c fork": partial(llmc, magic=20250101),
    "npy": npy,
    "npy big-endian": partial(npy, dtype=">i4"),
    "OLMo": partial(raw, dtype="<u4", suffix=".npy"),
    "datatrove": datatrove,
    "datatrove uint32": partial(datatrove, dtype="<u4"),
    "datatrove without index": partial(raw, suffix=".ds"),
    "Megatron": megatron,
    "Megatron sentences": partial(megatron, dtype="<i4", sentences=True),
    "parquet": parquet,
    "arrow": arrow,
    "jsonl": jsonl,
}
