"""An edited model, which no stock class computes, behind transformers' interface."""

from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import GenerationMixin, PreTrainedConfig, PreTrainedModel
from transformers.modeling_outputs import CausalLMOutput

from sparse_llm.model.config import EDITED, ModelError
from sparse_llm.model.transformer import Transformer
from sparse_llm.ops import MlpStats, Plan
from sparse_llm.ops.dense import Weights
from sparse_llm.ops.native.check import relative_error
from sparse_llm.swap.sparse_mlp import SparseMlp

_TOLERANCE = 1e-3


class EditedConfig(PreTrainedConfig):
    """It is not registered with transformers, which therefore refuses the model."""

    model_type = EDITED


class EditedForCausalLM(PreTrainedModel, GenerationMixin):
    """An edit may mix tokens in any way. So there is no KV cache, and the model never sees padding."""

    config_class = EditedConfig

    def __init__(self, config: EditedConfig, transformer: Transformer) -> None:
        super().__init__(config)
        self.transformer = transformer

    def forward(
        self, input_ids: Tensor, attention_mask: Tensor | None = None, labels: Tensor | None = None, **kwargs: Any
    ) -> CausalLMOutput:
        for key in kwargs.keys() - {"use_cache", "return_dict"}:
            if kwargs[key] is not None and kwargs[key] is not False:
                raise ModelError(f"An edited model does not take {key}; call its .transformer, or put hooks on that.")
        kept = torch.ones_like(input_ids, dtype=torch.bool) if attention_mask is None else attention_mask.bool()
        logits = torch.zeros(*input_ids.shape, self.config.vocab_size, dtype=self.dtype, device=input_ids.device)
        lengths = kept.sum(1)
        for length in set(lengths.tolist()) - {0}:
            these = kept & (lengths == length)[:, None]
            with torch.autocast(self.device.type, self.dtype, enabled=self.dtype.itemsize < 4):  # as in training
                logits[these] = self.transformer(input_ids[these].view(-1, length))[0].flatten(0, 1).to(self.dtype)
        loss = (
            None if labels is None else F.cross_entropy(logits[:, :-1].flatten(0, 1).float(), labels[:, 1:].flatten())
        )
        return CausalLMOutput(loss=loss, logits=logits)

    def prepare_inputs_for_generation(self, input_ids: Tensor, *_: Any, **kwargs: Any) -> dict[str, Any]:
        return {"input_ids": input_ids, "attention_mask": kwargs.get("attention_mask")}

    def get_input_embeddings(self) -> nn.Embedding:
        return nn.Embedding.from_pretrained(self.transformer.embedding)

    def tie_weights(self, *_: Any, **__: Any) -> None:
        """Ours are tied by being one parameter."""

    def save_pretrained(self, *_: Any, **__: Any) -> NoReturn:
        raise ModelError("An edited model is written by `sparse-llm export`, and trained further by train.init_from.")


class TrainerMlp(SparseMlp):
    """Mixed into the trainer's `Mlp`. It takes the kernels only if its formula is still theirs."""

    obstacle: str | None

    def weights(self) -> Weights:
        mlp: Any = self
        return Weights(mlp.gate, mlp.up, mlp.down, mlp.kernel.squared)

    def why_plain(self, training: bool) -> str | None:
        return self.obstacle or self._hooked(["activation"])

    def forward(self, x: Tensor, plan: Plan) -> tuple[Tensor, MlpStats]:
        y, stats = self.stock_class.forward(self, x, plan) if self.runs_plain() else self.run(x, self.weights(), True)
        assert stats is not None
        self._record(x, stats)
        return y, stats


def why_not_kernels(mlp: Any) -> str | None:
    """Compares outputs, counts and gradients, in fp32: a straight-through estimator changes only the last."""
    if mlp.kernel is None:
        return "no kernel computes its activation"
    with torch.inference_mode(False), torch.enable_grad():
        generator, weights = torch.Generator().manual_seed(0), list(mlp.parameters())
        x, grad_y = (3 * torch.randn(2, 2, 12, mlp.up.shape[1], generator=generator)).to(mlp.up)
        results = []
        for forward in (mlp, mlp.on_kernels):  # with a dense plan, the second is the kernels' PyTorch twin
            y, stats = forward(x := x.detach().requires_grad_(), Plan())
            wanted = [x, *(weight for weight in weights if weight.requires_grad)]
            gradients = torch.autograd.grad((y * grad_y).sum() + stats.l1, wanted, materialize_grads=True)
            results.append([y, stats.l1, stats.nonzeros.float(), *gradients])
    is_same = relative_error(*zip(*results, strict=True)) <= _TOLERANCE
    return None if is_same else "the MLP's formula has been changed, and is no longer that of the kernels"
