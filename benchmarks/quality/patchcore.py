"""anomalib's PatchCore with its defaults, on ResNet-50. It runs in the peer's environment, which lacks rfpca.

The arguments are a list of good pictures, a list of pictures to score, and the JSON file to write the scores to.
Its Lightning trainer is left out, which can only save it time.
"""

import json
import sys
from pathlib import Path

import torch
from anomalib.data.utils import read_image
from anomalib.models import Patchcore

BATCH = 32


def batches(listing: str, module: Patchcore):
    paths = Path(listing).read_text().splitlines()
    for start in range(0, len(paths), BATCH):
        pictures = (read_image(path, as_tensor=True) for path in paths[start : start + BATCH])
        yield torch.stack([module.pre_processor.transform(picture) for picture in pictures])


def main(reference: str, batch: str, output: str) -> None:
    torch.manual_seed(0)
    module = Patchcore(backbone="resnet50.a1_in1k")
    with torch.no_grad():
        module.train()
        for pictures in batches(reference, module):
            module.model(pictures)
        module.fit()
        module.eval()
        scores = [module.model(pictures).pred_score for pictures in batches(batch, module)]
    Path(output).write_text(json.dumps(torch.cat(scores).ravel().tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
