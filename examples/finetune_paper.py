"""The fine-tune of "RbA: Segmenting Unknown Regions Rejected by All" (section 3.4), as a loop of your own.

    accelerate launch examples/finetune_paper.py MODEL DATA coco OUT

MODEL is a Mask2Former. DATA has `images/` and `masks/` with the same file names, and the masks hold its class ids.
"""

import argparse
from itertools import chain, islice, repeat
from pathlib import Path

import torch
from accelerate import Accelerator
from accelerate.utils import set_seed
from street_scenes import StreetScenes
from torch.utils.data import DataLoader

import rba

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
for name in ("model", "data", "outliers", "out"):
    parser.add_argument(name)
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--batch-size", type=int, default=16, help="for each process")
parser.add_argument("--crop", type=int, nargs=2, default=(512, 1024))
parser.add_argument("--workers", type=int, default=4)


def main(args: argparse.Namespace) -> None:
    accelerator = Accelerator()
    set_seed(0, device_specific=True)
    model = rba.AnomalySegmenter.from_pretrained(args.model, device="cpu").model

    # One image in ten gets the objects of one of 300 COCO photos that show no known class.
    mix = rba.AnomalyMix(args.outliers, known=model, probability=0.1)
    scenes = StreetScenes(Path(args.data), mix, args.crop)
    loader = DataLoader(scenes, args.batch_size, shuffle=True, num_workers=args.workers)

    # Only the class layer and the mask MLP train: 0.21% of the paper's model.
    parameters = rba.freeze(model)
    optimizer = torch.optim.AdamW(parameters, lr=1e-4, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.PolynomialLR(optimizer, args.steps, power=0.9)

    # Mask2Former's usual losses, and max(0, α − RbA)² on the pasted pixels.
    criterion = rba.FinetuneLoss(model, objective="rba", alpha=5)

    model, optimizer, loader = accelerator.prepare(model, optimizer, loader)
    for step, batch in enumerate(islice(chain.from_iterable(repeat(loader)), args.steps)):
        outputs = model(batch["pixel_values"], output_auxiliary_logits=True)
        loss = criterion(outputs, batch["labels"])
        accelerator.backward(loss)
        accelerator.clip_grad_norm_(parameters, 0.01)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        if step % 50 == 0:
            accelerator.print(f"step {step}: loss {loss.item():.2f}")

    if accelerator.is_main_process:
        rba.AnomalySegmenter(model).save_pretrained(args.out)
    accelerator.end_training()


if __name__ == "__main__":
    main(parser.parse_args())
