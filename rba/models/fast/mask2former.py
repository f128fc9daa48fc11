"""The fast parts of Mask2Former, put together. They read the stock model's own weights."""

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from rba.models.fast import heap, swin
from rba.models.fast.decoder import decode_queries
from rba.models.fast.pixel_decoder import as_batch, as_maps, decode_pixels


class FastMask2Former(nn.Module):
    """Scores image after image. Products run in `dtype`; residual sums and the queries stay in `float32`."""

    def __init__(self, stock: PreTrainedModel, dtype: torch.dtype) -> None:
        super().__init__()
        self.stock, self.dtype = stock, dtype

    @staticmethod
    def fits(model: PreTrainedModel) -> bool:
        config = model.config
        if config.model_type not in ("mask2former", "rba_one_level_mask2former"):
            return False
        is_usual_pyramid = tuple(config.feature_strides) == (4, 8, 16, 32) and config.common_stride == 4
        return is_usual_pyramid and not config.pre_norm and config.encoder_layers > 0

    def forward(self, pixel_values: Tensor) -> dict[str, Tensor]:
        each = [self._one_image(image) for image in pixel_values.split(1)]
        return each[0] if len(each) == 1 else {name: torch.cat([one[name] for one in each]) for name in each[0]}

    def _one_image(self, pixel_values: Tensor) -> dict[str, Tensor]:
        stock: PreTrainedModel = self.stock
        pixel_level = stock.model.pixel_level_module
        backbone = pixel_level.encoder
        # Another backbone runs by itself, under the caller's autocast.
        stages = (
            swin.feature_maps(backbone, pixel_values, self.dtype)
            if swin.fits(backbone)
            else backbone(pixel_values).feature_maps
        )
        with torch.autocast("cpu", enabled=False):
            pyramid = list(map(as_maps, stages))
            if pixel_values.shape[2:].numel() >= heap.LARGE_FRAME:
                heap.release_freed_memory()
            coarsest = as_batch(pyramid[-1])
            mask_features, levels = decode_pixels(pixel_level.decoder, pyramid, self.dtype)
            del pyramid
            queries, mask_logits = decode_queries(stock.model.transformer_module, mask_features, levels)
            return {
                "class_queries_logits": stock.class_predictor(queries)[None],
                "masks_queries_logits": as_batch(mask_logits),
                "pixel_decoder_last_hidden_state": as_batch(mask_features),
                "encoder_last_hidden_state": coarsest,
            }
