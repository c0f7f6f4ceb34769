"""A swapped transformers model's statistics, and the L1 term in its loss."""

import functools
import inspect
import logging
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.loss.loss_utils import LOSS_MAPPING, ForCausalLMLoss

from sparse_llm.ops import KernelError, MlpStats
from sparse_llm.sparsity.config import SparsityConfig
from sparse_llm.swap.sparse_mlp import LastPass, sparse_mlps

_IGNORED = -100  # transformers' label for a token without a loss


def layer_stats(model: nn.Module) -> list[MlpStats]:
    """The statistics of each swapped MLP that ran in the last forward pass, first layer first.

    `.l1` is differentiable, and is the mean over the tokens that the `attention_mask` keeps.
    """
    results = []
    for last, stats in _last_passes(model):
        if last.mask is None or stats.l1.numel() % len(last.mask) or stats.l1.numel() > last.mask.numel():
            results.append(stats.public())
        else:
            sums, tokens = _row_sums(stats.l1.view(len(last.mask), -1), last.mask)
            results.append(stats.public().with_l1(sums.sum() / tokens.sum().clamp(min=1)))
    return results


def _last_passes(model: nn.Module) -> list[tuple[LastPass, MlpStats]]:
    lasts = [mlp.last for mlp in sparse_mlps(model)]
    if any(last.lost_gradient for last in lasts):
        raise KernelError(
            "under reentrant checkpointing the L1 term would have no gradient; "
            "set use_reentrant=False in the model's or the Trainer's checkpointing options"
        )
    with torch.no_grad():
        ran = [(last, last.stats()[1] if callable(last.stats) else last.stats) for last in lasts if last.stats]
    if not ran:
        raise KernelError("no swapped MLP has run; call use_kernels and then the model, which must not be quantised")
    return ran


def _row_sums(l1: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's sum and number of tokens, without padding. With a KV cache, the mask also covers earlier tokens."""
    mask = mask[:, mask.shape[1] - l1.shape[1] :].to(l1.device, torch.bool)
    return l1.where(mask, 0).sum(1), mask.sum(1)


def watch_padding(model: nn.Module) -> None:
    """Each stack of layers, such as T5's encoder and its decoder, tells its MLPs its own attention mask."""
    stacks = [module for module in model.modules() if isinstance(module, PreTrainedModel) or module is model]
    innermost = {mlp: stack for stack in stacks for mlp in sparse_mlps(stack)}
    for stack in dict.fromkeys(innermost.values()):
        lasts = [mlp.last for mlp in innermost if innermost[mlp] is stack]
        names = list(inspect.signature(stack.forward).parameters)
        stack.register_forward_pre_hook(functools.partial(_begin_pass, lasts, names), with_kwargs=True)


def _begin_pass(lasts: list[LastPass], names: list[str], stack: nn.Module, args: Any, kwargs: Any) -> None:
    mask = {**dict(zip(names, args, strict=False)), **kwargs}.get("attention_mask")
    for last in lasts:
        last.stats, last.lost_gradient = None, False  # which frees the last pass's graph
        last.mask = mask if isinstance(mask, Tensor) and mask.ndim == 2 else None
        last.is_decoder = getattr(stack, "is_decoder", True)


def add_l1_to_loss(model: Any, l1: float) -> None:
    """Wraps `forward`, since PEFT calls it directly and would pass a hook by."""
    if wrapper := vars(model).get("_forward_with_l1"):
        wrapper.l1 = l1
    elif l1:
        model.forward = model._forward_with_l1 = _ForwardWithL1(model, l1)


class _ForwardWithL1:
    """The L1 term is normalised exactly as the model's own loss is, so their ratio never depends on accumulation.

    Each row contributes the mean over its tokens, weighted by its number of labels. Under transformers' Trainer the
    divisor is `num_items_in_batch`, the labels of the whole step on all ranks.
    """

    def __init__(self, model: PreTrainedModel, l1: float) -> None:
        self.model, self.l1, self.replaced_forward = model, l1, vars(model).get("forward")
        self._names = list(self.__signature__.parameters)
        self._divisor: Any = None
        self._has_warned = False
        self._is_causal = False
        self._stock_loss = LOSS_MAPPING.get(model.loss_type, ForCausalLMLoss)
        self._wrap_loss()

    @property
    def __signature__(self) -> inspect.Signature:
        """The Trainer picks a batch's columns by it."""
        return inspect.signature(type(self.model).forward.__get__(self.model))

    def _wrap_loss(self) -> None:
        """Again before each call, since the user may have set `model.loss_function` meanwhile."""
        if (current := vars(self.model).get("_loss_function", self._stock_loss)) != self._watch_loss:
            self._loss_function, self.model.loss_function = current, self._watch_loss

    def _watch_loss(self, *args: Any, **kwargs: Any) -> Any:
        self._divisor = kwargs.get("num_items_in_batch")
        self._is_causal = self._stock_loss is ForCausalLMLoss and not self.model.config.is_encoder_decoder
        return self._loss_function(*args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._divisor = None  # T5 takes `num_items_in_batch`, and ignores it
        self._wrap_loss()
        forward = self.replaced_forward or functools.partial(type(self.model).forward, self.model)
        output = forward(*args, **kwargs)
        if not (self.l1 and self.model.training):
            return output
        given = dict(zip(self._names, args, strict=False)) | kwargs
        if (labels := given.get("labels")) is None:
            self._warn_of_missing_labels()
            return output
        term = self.l1 * SparsityConfig.l1_scale * self._mean_l1(labels, given.get("shift_labels"))
        if isinstance(output, tuple):
            return output[0] + term.to(output[0].device), *output[1:]
        output["loss"] = output["loss"] + term.to(output["loss"].device)
        return output

    def _mean_l1(self, labels: Tensor, shifted: Tensor | None) -> Tensor:
        is_label = labels.reshape(len(labels), -1) != _IGNORED
        counts = (is_label[:, int(self._is_causal) :] if shifted is None else shifted != _IGNORED).sum(1)
        up_to_last_label = is_label.flip(1).cumsum(1).flip(1) > 0  # the padding, where no mask was given
        by_layer = []
        for last, stats in _last_passes(self.model):
            l1, mask = stats.l1.view(len(labels), -1), last.mask
            if mask is None:
                is_aligned = last.is_decoder and l1.shape == is_label.shape
                mask = up_to_last_label if is_aligned else torch.ones_like(l1, dtype=torch.bool)
            sums, tokens = _row_sums(l1, mask)
            by_layer.append(((sums / tokens.clamp(min=1)).to(counts.device) * counts).sum())
        return torch.stack(by_layer).mean() / (counts.sum().clamp(min=1) if self._divisor is None else self._divisor)

    def _warn_of_missing_labels(self) -> None:
        if torch.is_grad_enabled() and not self._has_warned:
            self._has_warned = True
            logging.getLogger(__name__).warning(
                "The model trains without labels, as under label smoothing or a compute_loss_func, so it has no loss "
                "to add the L1 term to. Add the `.l1` of sparse_llm.layer_stats(model) to your own loss."
            )
