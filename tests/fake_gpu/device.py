"""A GPU made of fake tensors. What is on the host stays real, so whole commands run, with their files and ranks.

A tensor on the wrong device raises, as it would on a GPU. Each read from the GPU is recorded as a wait, and gives a
made-up value. Only `server` may import this module.
"""

import collections
import contextlib
import sys
import types
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed._tools.fake_collectives
import torch.testing._internal.distributed.fake_pg
import transformers.models.auto
import transformers.tokenization_utils_tokenizers  # noqa: F401
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.nn.attention import SDPBackend
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import sparse_llm.cli.train_job
import sparse_llm.training.run  # noqa: F401
from sparse_llm.ops.native import backends
from sparse_llm.training.logs.log import Log
from tests.fake_gpu import inductor

aten = torch.ops.aten
GPU = torch.device("cuda", 0)
# Every float that is read. As a loss it is finite, as a count of active neurons it sends each layer to the sparse
# kernels, and as a fraction of tokens it fits the dense backup.
READING = 0.01
GPUS = {
    "a100": {"name": "NVIDIA A100-SXM4-80GB", "major": 8, "multi_processor_count": 108, "L2_cache_size": 40 << 20},
    "h100": {"name": "NVIDIA H100 80GB HBM3", "major": 9, "multi_processor_count": 132, "L2_cache_size": 50 << 20},
}
_LIMITS = {
    **{"minor": 0, "total_memory": 80 << 30, "warp_size": 32, "regs_per_multiprocessor": 65536, "gcnArchName": ""},
    **{"max_threads_per_multi_processor": 2048, "max_threads_per_block": 1024},
    **{"shared_memory_per_block": 48 << 10, "shared_memory_per_block_optin": 163 << 10},
}
_GEMMS = ("mm", "attention", "varlen", "mlp_")


@dataclass
class Record:
    waits: list[str] = field(default_factory=list)
    steps: list[dict] = field(default_factory=list)
    last_step: int | None = None  # after which the job is ended
    ops: collections.Counter = field(default_factory=collections.Counter)
    kernels: collections.Counter = field(default_factory=collections.Counter)
    graphs: int = 0
    moved_bytes: int = 0  # read and written outside of GEMMs, attention and the sparse kernels
    in_graph: bool = False

    def wait(self):
        """Blames the innermost frame of ours."""
        frame = sys._getframe()
        while frame.f_back and not ({"sparse_llm", "plants.py"} & set(Path(frame.f_code.co_filename).parts)):
            frame = frame.f_back
        self.waits.append(f"{Path(frame.f_code.co_filename).name}:{frame.f_code.co_name}")


record = Record()


def _reading(like, **options):
    value = READING if like.dtype.is_floating_point else 0
    return torch.full(like.shape, value, dtype=options.get("dtype") or like.dtype)


class _Router(TorchDispatchMode):
    """Sends the ops that touch the GPU to a `FakeTensorMode`, and lets the others run."""

    supports_higher_order_operators = True

    def __init__(self):
        super().__init__()
        self.fake = FakeTensorMode(allow_non_fake_inputs=True)

    @classmethod
    def ignore_compile_internals(cls):
        return True

    def __torch_dispatch__(self, op, kinds, args=(), kwargs=None):
        kwargs = kwargs or {}
        if any(kind not in (FakeTensor, torch.Tensor, torch.nn.Parameter) for kind in kinds):
            return NotImplemented  # a DTensor, which comes back with its local tensor
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        on_gpu = any(isinstance(tensor, FakeTensor) and tensor.fake_mode is self.fake for tensor in tensors)
        target = torch.device(kwargs["device"]).type if kwargs.get("device") else None
        if op.namespace == "c10d" and not on_gpu:
            _refuse_nccl_on_the_host(args)
        if op.namespace == "prim" or not (on_gpu or target == "cuda"):
            return op(*args, **kwargs)
        if on_gpu and (answer := self._read(op, args, kwargs, target)) is not None:
            return answer
        if op in (aten._to_copy.default, aten.copy_.default):
            source, is_async = (args[0], kwargs.get("non_blocking")) if len(args) == 1 else (args[1], any(args[2:]))
            if source.is_cpu and source.ndim and not (is_async and getattr(source, "pinned", False)):
                record.wait()  # a copy from pageable memory waits for the stream too
        with self.fake:
            result = op(*args, **kwargs)
        record.ops[str(op)] += 1
        if not record.in_graph:
            record.moved_bytes += _moved_bytes(op, args, kwargs, result)
        return result

    def _read(self, op, args, kwargs, target):
        """The host's answer, if the op reads from the GPU."""
        if op is aten.copy_.default and args[0].is_cpu:
            answer = args[0].copy_(_reading(args[1]))
        elif op is aten._to_copy.default and target == "cpu":
            answer = _reading(args[0], **kwargs)
        elif op is aten._local_scalar_dense.default:
            answer = _reading(args[0]).item()
        elif op in (aten.equal.default, aten.is_nonzero.default):
            answer = False
        elif op is aten.allclose.default:  # our check that a swapped MLP computes what we think
            answer = True
        elif target == "cpu":  # such as zeros_like
            return op(torch.empty(args[0].shape, dtype=args[0].dtype), *args[1:], **kwargs)
        else:
            return None
        record.wait()
        return answer


def _refuse_nccl_on_the_host(args):
    group = next(dist.ProcessGroup.unbox(arg) for arg in args if isinstance(arg, torch.ScriptObject))
    if dist.get_backend(group) != "gloo":
        raise RuntimeError("No backend type associated with device type cpu")


def _moved_bytes(op, args, kwargs, result):
    name = op._schema.name.partition("::")[2]
    if op.namespace != "aten" or op.is_view or any(word in name for word in (*_GEMMS, "empty", "_unsafe_view")):
        return 0
    read, written = tree_leaves((args, {k: v for k, v in kwargs.items() if k != "out"})), tree_leaves(result)
    if name in ("gather", "embedding", "scatter_"):  # which touch only the places that they pick
        read = written = [args[2] if name == "scatter_" else result]
    elif name in ("copy_", "_foreach_copy_", "zero_", "fill_") or "_like" in name or name.startswith("new_"):
        read, written = tree_leaves(args[1:]), written or tree_leaves(args[0])
    elif name == "_fused_adamw_":  # it writes the weights and both moments
        written = tree_leaves((args[0], *args[2:4]))
    elif name.startswith("_foreach") and not written:
        written = args[0]
    tensors = [tensor for tensor in (*read, *written) if isinstance(tensor, torch.Tensor)]
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


class _Stream(torch.cpu.Stream):
    def __init__(self, *_, **__):
        pass

    def record_event(self, *_):
        return torch.cpu.Event()

    def wait_event(self, *_):
        pass


def _pinned(tensor):
    copy = tensor.clone()
    copy.pinned = True
    return copy


def _moved(module, convert, recurse=True, _apply=torch.nn.Module._apply):
    """`Module._apply`, which would swap a fake tensor's contents in place, and cannot."""
    if isinstance(module, torch.distributed.fsdp.FSDPModule) or any(
        isinstance(parameter, torch.distributed.tensor.DTensor) for parameter in module.parameters()
    ):
        return _apply(module, convert, recurse)
    new = {}  # so that tied weights stay tied
    for part in module.modules():
        for name, old in part._parameters.items():
            if old is not None and id(old) not in new:
                new[id(old)] = old, torch.nn.Parameter(convert(old.detach()), old.requires_grad)
            part._parameters[name] = None if old is None else new[id(old)][1]
        part._buffers.update({name: convert(old) for name, old in part._buffers.items() if old is not None})
    return module


def _attention_kernel(q, *_, **__):
    """As torch chooses on an H100."""
    if q.dtype == torch.float32 or not torch.backends.cuda.flash_sdp_enabled():
        return int(SDPBackend.EFFICIENT_ATTENTION)
    return int(SDPBackend.CUDNN_ATTENTION if torch.backends.cuda.cudnn_sdp_enabled() else SDPBackend.FLASH_ATTENTION)


def _attention(q, k, v, attn_mask=None, dropout_p=0.0, is_causal=False, scale=None, enable_gqa=False):
    """The CPU build of torch has no fused kernels to choose from, and would multiply the scores out."""
    if not q.is_cuda:
        return torch._C._nn.scaled_dot_product_attention(
            q, k, v, attn_mask, dropout_p, is_causal, scale=scale, enable_gqa=enable_gqa
        )
    if attn_mask is not None or q.dtype == torch.float32:
        bias = None if attn_mask is None else q.new_zeros(()).where(attn_mask, -torch.inf).expand(*q.shape[:3], -1)
        return aten._scaled_dot_product_efficient_attention(q, k, v, bias, True, is_causal=is_causal)[0]
    if not torch.compiler.is_compiling() and not torch.backends.cuda.cudnn_sdp_enabled():
        return aten._scaled_dot_product_flash_attention(q, k, v, is_causal=is_causal)[0]
    return aten._scaled_dot_product_cudnn_attention(q, k, v, None, True, is_causal=is_causal)[0]


def _join(backend, _init=dist.init_process_group, device_id=None, **options):
    _init("fake" if backend == "nccl" else backend, **options)


def _mark(log, row, _write=Log.write):
    record.steps.append({"waits": record.waits, "ops": record.ops, "moved_bytes": record.moved_bytes})
    record.waits, record.ops, record.moved_bytes = [], collections.Counter(), 0
    _write(log, row)
    if row["step"] == record.last_step:
        sys.exit(0)


class _HostGenerator(torch.Generator):
    def __new__(cls, device=None):
        return super().__new__(cls)

    def __init__(self, device=None):
        pass


@contextlib.contextmanager
def fake_gpu(name):
    """For good: the patches stay, as the process is a fork that ends with its job."""
    properties = types.SimpleNamespace(**GPUS[name], **_LIMITS)
    constants = {
        **{"is_available": True, "is_initialized": True, "is_bf16_supported": True, "device_count": 1},
        **{"current_device": 0, "is_current_stream_capturing": False, "max_memory_allocated": 2**30},
        "memory_allocated": 0,
        **{"get_device_properties": properties, "get_device_name": properties.name},
        **{"get_device_capability": (properties.major, 0), "current_stream": _Stream()},
        **{"get_rng_state": torch.get_rng_state(), "_exchange_device": 0, "_maybe_exchange_device": 0},
        **dict.fromkeys(("_lazy_init", "set_device", "empty_cache", "reset_peak_memory_stats", "set_rng_state")),
    }
    patches = [(torch.cuda, key, lambda *_, value=value, **__: value) for key, value in constants.items()]
    patches += [
        (torch.cuda, "Stream", _Stream),
        (torch.cuda, "Event", torch.cpu.Event),
        (torch.cuda, "stream", lambda _: contextlib.nullcontext()),
        (torch.cuda, "synchronize", lambda *_: record.wait()),
        (torch.cuda, "default_generators", (torch.Generator(),)),
        (torch, "_fused_sdp_choice", _attention_kernel),
        (torch.backends.cuda, "can_use_flash_attention", lambda call, *_: call.query.dtype == torch.bfloat16),
        (torch._C, "_ensureCUDADeviceGuardSet", lambda: None),
        (torch._subclasses.fake_tensor, "init_gpu_context", lambda _: None),
        (FakeTensorMode, "avoid_device_init", True),
        (torch, "Generator", _HostGenerator),
        (torch.Tensor, "pin_memory", _pinned),
        (FakeTensor, "tolist", lambda tensor: tensor.cpu().tolist()),
        (torch.nn.Module, "_apply", _moved),
        (torch.nn.functional, "scaled_dot_product_attention", _attention),
        (dist, "init_process_group", _join),
        (dist.ProcessGroup, "set_timeout", lambda *_: None),
        (Log, "write", _mark),
    ]
    for owner, key, value in (*patches, *inductor.patches(properties, record)):
        mock.patch.object(owner, key, value).start()
    warnings.filterwarnings("ignore", "Accessing the data pointer of FakeTensor")
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor(..., device="cuda") comes to the router
    backends.opened["cuda", GPU] = types.SimpleNamespace(dtypes=(torch.bfloat16,))  # the ops have fake versions
    with _Router():
        yield record
