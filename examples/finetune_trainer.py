"""The paper's fine-tune with `transformers.Trainer`. It takes the arguments of finetune_paper.py.

python examples/finetune_trainer.py MODEL DATA coco OUT
"""

import argparse
from pathlib import Path

from finetune_paper import parser
from street_scenes import StreetScenes
from torch import Tensor, nn
from transformers import Trainer, TrainingArguments

import rba


class RbATrainer(Trainer):
    criterion: rba.FinetuneLoss

    def compute_loss(self, model: nn.Module, inputs: dict[str, Tensor], **unused: object) -> Tensor:
        rba.freeze(model)  # Trainer has just called model.train(), which turns on dropout in the frozen parts.
        return self.criterion(model(inputs["pixel_values"], output_auxiliary_logits=True), inputs["labels"])


def main(args: argparse.Namespace) -> None:
    model = rba.AnomalySegmenter.from_pretrained(args.model, device="cpu").model
    rba.freeze(model)
    settings = TrainingArguments(
        args.out,
        max_steps=args.steps,
        per_device_train_batch_size=args.batch_size,
        learning_rate=1e-4,
        weight_decay=0.05,
        max_grad_norm=0.01,
        lr_scheduler_type="polynomial",
        lr_scheduler_kwargs={"power": 0.9},
        dataloader_num_workers=args.workers,
        remove_unused_columns=False,
        report_to="none",
    )
    scenes = StreetScenes(Path(args.data), rba.AnomalyMix(args.outliers, known=model), args.crop)
    trainer = RbATrainer(model, settings, train_dataset=scenes)
    trainer.criterion = rba.FinetuneLoss(model)
    trainer.train()
    if trainer.is_world_process_zero():
        rba.AnomalySegmenter(model).save_pretrained(args.out)


if __name__ == "__main__":
    main(parser.parse_args())
