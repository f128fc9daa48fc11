"""Faster inference on the CPU, with the stock modules' answers. What trains never passes through here."""

import logging

import torch
import transformers
from torch import nn
from transformers import PreTrainedModel

from rba.models.fast.mask2former import FastMask2Former
from rba.models.networks.weight_sharing import weight_sharing_copy
from rba.onednn import fast_paths_allowed, has_onednn, use_onednn

TESTED_TRANSFORMERS = ("4.57.", "5.27.")
STOCK_PACKAGES = ("torch.", "transformers.", "rba.")

logger = logging.getLogger(__name__)


def _is_stock(network: nn.Module) -> bool:
    """Hooks, adapters and subclasses would be passed over by a fast path."""
    return all(
        type(module).__module__.startswith(STOCK_PACKAGES) and "forward" not in vars(module) and not _has_hooks(module)
        for module in network.modules()
    )


def _has_hooks(module: nn.Module) -> bool:
    hooks = [*module._forward_hooks.values(), *module._forward_pre_hooks.values()]
    return any(not getattr(hook, "__module__", "").startswith("transformers.") for hook in hooks)


@torch.no_grad()
def _agrees_with_stock(network: PreTrainedModel) -> bool:
    """On a version that CI has not seen, the fast path must prove itself on a small input."""
    pixel_values = torch.randn(1, 3, 64, 96, generator=torch.Generator().manual_seed(0))
    try:
        fast = FastMask2Former(network, torch.float32)(pixel_values)
    except (AttributeError, TypeError, RuntimeError, ValueError, LookupError):
        return False
    stock = network(pixel_values=pixel_values)
    return all(torch.allclose(fast[name], stock[name], rtol=1e-3, atol=1e-3) for name in fast)


def speed_up_stage(stage: nn.Module) -> nn.Module:
    """A faster copy of a frozen part of a model in `float32` on the CPU, or else the part itself."""
    return (
        use_onednn(weight_sharing_copy(stage)) if fast_paths_allowed() and has_onednn() and _is_stock(stage) else stage
    )


def speed_up(network: PreTrainedModel, dtype: torch.dtype) -> nn.Module:
    """The fastest equivalent of `network`, which is a private copy on the CPU and may be changed."""
    if not has_onednn() or not _is_stock(network):
        return network
    if FastMask2Former.fits(network):
        if transformers.__version__.startswith(TESTED_TRANSFORMERS) or _agrees_with_stock(network):
            return FastMask2Former(network, dtype)
        logger.warning("The fast Mask2Former does not fit transformers %s, so it is off.", transformers.__version__)
    return use_onednn(network) if dtype == torch.float32 else network
