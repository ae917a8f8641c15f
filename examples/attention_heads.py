"""Which heads of a ViT respond to a concept?

The model is DINOv2-small, and the concept is a closed loop: 0, 6 and 8 against 1, 3 and 7. The real data are
15 handwritten digits a group, and the synthetic data are 60 printed ones. All 72 heads are tested at once,
and the chance of any false finding is at most alpha + epsilon. A head that is found tells the two groups
apart, by the loop or by anything else in which they differ.

This needs the `vision` extra, and downloads the model (90 MB) on its first run.
"""

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont
from sklearn.datasets import load_digits
from torch import Tensor
from torchvision.transforms import functional

import gespi_torch as gt
from gespi_pipelines.heads import plot_scan, score_heads
from gespi_pipelines.images import load_model

LOOP, NO_LOOP = [0, 6, 8], [1, 3, 7]
FONTS = [font_manager.findfont(name) for name in ("DejaVu Sans", "DejaVu Serif", "STIXGeneral")]
rng = np.random.default_rng(0)
digits = load_digits()


def handwritten(group: list[int], count: int) -> list[Image.Image]:
    chosen = rng.choice(digits.images[np.isin(digits.target, group)], count, replace=False)
    return [Image.fromarray(np.uint8(image / 16 * 255)) for image in chosen]


def printed(group: list[int], count: int) -> list[Image.Image]:
    images = []
    for digit in rng.choice(group, count):
        image = Image.new("L", (64, 64))
        font = ImageFont.truetype(rng.choice(FONTS), rng.uniform(68, 80))
        ImageDraw.Draw(image).text((32, 60), str(digit), 255, font, anchor="ms", stroke_width=2)
        images.append(image.rotate(rng.uniform(-15, 15)).resize((8, 8)))
    return images


def preprocess(image: Image.Image) -> Tensor:
    """A quarter of the usual pixels is plenty for 8 x 8 digits."""
    pixels = functional.to_tensor(image.convert("RGB").resize((112, 112)))
    return functional.normalize(pixels, mean=[0.485, 0.456, 0.406], std=[0.229, 0.224, 0.225])


model = load_model("facebook/dinov2-small", preprocess=preprocess)
concepts = {"loop": (printed(LOOP, 10), printed(NO_LOOP, 10))}  # the difference of two mean embeddings


def groups(loop: list[Image.Image], no_loop: list[Image.Image], synthetic: bool) -> tuple[Tensor, Tensor]:
    """Each group's scores, as [layers, heads, images]."""
    file = score_heads(loop + no_loop, model, concepts=concepts, synthetic=synthetic)
    scores = file.scores[:, 0].movedim(0, -1)
    return scores[..., : len(loop)], scores[..., len(loop) :]


real = groups(handwritten(LOOP, 15), handwritten(NO_LOOP, 15), synthetic=False)
synthetic = groups(printed(LOOP, 60), printed(NO_LOOP, 60), synthetic=True)
decision = gt.permutation_scan(real, synthetic, alpha=0.1, epsilon=0.05, seed=0)

for method in ("only_real", "gespi"):
    heads = [f"L{layer}H{head}" for layer, head in decision.answers[method].nonzero().tolist()]
    print(f"{method} finds {len(heads)}:", *heads)
print(f"pooled would claim {int(decision.pooled.sum())}, with no guarantee")
figure = plot_scan(decision, title="Heads of DINOv2-small that respond to a loop")
figure.savefig("attention_heads.png", dpi=150)
