"""Takes what torch.compile makes for a GPU through Triton and ptxas, and then runs the graph on fake tensors."""

import ast
import copy
import importlib.util
import tempfile
import types
from pathlib import Path

import torch
import torch._inductor.compile_fx
import triton
from torch._dynamo.device_interface import CudaInterface
from torch._inductor import config, scheduler
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime import triton_helpers, triton_heuristics
from triton.backends.compiler import GPUTarget


def _kernel_sources(module):
    """The wrapper passes each kernel's text to `async_compile.triton`."""
    for node in ast.walk(ast.parse(module)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "async_compile.triton":
            yield node.args[0].value, node.args[1].value


def _build(name, source, record):
    """With the signature and the first block sizes that Inductor would launch it with."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"{name}.py")  # Triton reads a kernel's source from its file
        path.write_text(source)
        spec = importlib.util.spec_from_file_location(name, path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        tuner = getattr(module, name)
        meta, launch = tuner.triton_meta, tuner.configs[0]
        constants = meta["constants"] | launch.kwargs | {"NUM_STAGES": 1}
        constants = {key: value for key, value in constants.items() if key in meta["signature"]}
        kernel = triton.compiler.ASTSource(tuner.fn, meta["signature"], constants, meta["configs"][0])
        options = {"num_warps": launch.num_warps, "num_stages": launch.num_stages}
        for architecture in (80, 90):
            assert triton.compile(kernel, GPUTarget("cuda", architecture, 32), options).asm["cubin"]
            record.kernels[f"sm_{architecture}"] += 1


def patches(properties, record):
    """What Inductor asks of a GPU, and the step that would load its code onto one."""
    architecture = 10 * properties.major

    def compile_to_module(graph):
        traced = copy.copy(graph.module)
        source = graph.codegen()[0].value
        for name, kernel in _kernel_sources(source):
            _build(name, kernel, record)
        record.graphs += 1
        graph.cache_key, graph.cache_path, graph.cache_linemap = str(record.graphs), __file__, []
        fused = [node for node in graph.scheduler.nodes if not node.is_extern()]
        moved_bytes = sum(node.get_read_write_buffers_sizes() for node in fused)

        def call(inputs):
            record.moved_bytes += moved_bytes
            record.in_graph = True
            try:
                with torch.no_grad():
                    return list(torch.fx.Interpreter(traced).boxed_run(inputs))
            finally:
                record.in_graph = False

        return types.SimpleNamespace(call=call, __file__=__file__)

    def always(value):
        return staticmethod(lambda *_, **__: value)

    return [
        (GraphLowering, "compile_to_module", compile_to_module),
        (CudaInterface.Worker, "get_device_properties", always(properties)),
        (CudaInterface, "get_device_properties", always(properties)),
        (CudaInterface, "get_compute_capability", always(architecture)),
        (CudaInterface, "is_bf16_supported", always(True)),
        (scheduler, "has_triton", lambda: True),
        (torch.utils._triton, "triton_hash_with_backend", lambda: "fake"),
        (triton_helpers, "set_driver_to_gpu", lambda: None),
        (triton_heuristics.CachingAutotuner, "precompile", lambda *_, **__: None),
        (config, "force_disable_caches", False),
        (config, "fx_graph_cache", False),
        (torch._functorch.config, "enable_autograd_cache", False),
        (config, "shape_padding", False),  # it times GEMMs
        (config, "joint_graph_constant_folding", False),  # it computes values
    ]
