import contextlib

import pytest
import torch
from torch import nn
from torch.nn.functional import normalize

from gespi_pipelines.heads import ablate_heads, score_heads
from gespi_pipelines.images.loading import model_and_images
from tests.pipelines.heads import explicit
from tests.pipelines.heads.families import EXACT, INEXACT
from tests.pipelines.images import tiny

PIXELS, REFERENCE = tiny.pixels(3), tiny.pixels(5, seed=1)
SOME = (
    "open_clip",
    "open_clip, SigLIP",
    "timm, mean",
    "timm, registers",
    "torchvision",
    "CLIPModel",
    "Dinov2Model",
)
FAMILIES = {name: EXACT[name] for name in SOME} | INEXACT


@torch.no_grad()
def whole_passes(model, sets):
    """Unit embeddings `[images, sets, width]`, each from one whole pass with the heads overwritten in it."""
    owners = [explicit.attention_of(block) for block in explicit.blocks_of(model.network)]
    inner = [explicit.child(own, "ln_inner", "norm") for own in owners]
    outs = [explicit.out_of(own) for own in owners]
    mixers = [out if isinstance(norm, nn.Identity) else norm for norm, out in zip(inner, outs, strict=True)]
    first = getattr(owners[0], "attention", owners[0])
    heads, means = getattr(first, "num_heads", None) or first.num_attention_heads, []

    def run(pixels, change):
        with contextlib.ExitStack() as hooks, explicit.attending(lambda weights, _: weights):
            for layer, mixer in enumerate(mixers):
                hooks.enter_context(mixer.register_forward_pre_hook(lambda _, x, at=layer: change(at, x[0])))
            return normalize(model.embedding(model.forward(pixels)), dim=-1)

    def without(places):
        owner = torch.arange(24) // (24 // heads)
        masks = [sum((owner == h for at, h in places if at == layer), owner < 0) for layer in range(3)]
        return run(PIXELS, lambda layer, x: torch.where(masks[layer], means[layer], x))

    run(REFERENCE, lambda _, x: means.append(x.mean(0)))
    return torch.stack([without(places) for places in sets], 1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fall_is_that_of_a_whole_pass_with_the_head_overwritten(family):
    model, _ = model_and_images(FAMILIES[family](), None, PIXELS)
    direction = normalize(torch.arange(whole_passes(model, [[]]).shape[-1]) - 0.5, dim=0)
    file = score_heads(
        PIXELS, model, concepts=direction, measure="ablation", reference=REFERENCE, batch_size=4
    )
    each = [[(layer, head)] for layer in range(3) for head in range(file.scores.shape[-1])]
    cosines = whole_passes(model, [[], *each]) @ direction
    expected = cosines[:, :1] - cosines[:, 1:]
    assert expected.abs().max() > 1e-3
    torch.testing.assert_close(file.scores.flatten(1), expected, atol=1e-5, rtol=0)
    assert not any(x._forward_hooks or "forward" in vars(x) for x in model.network.modules())


def test_sets_of_heads_are_ablated_together():
    model, direction = tiny.model_of("timm"), torch.tensor([0.0, 1, 0, 0, 0])
    sets = [[], ["L2H1", "l0h3", "L0H0"], "L1H2,L2H2"]
    cosines = ablate_heads(PIXELS, model, concepts="dog", heads=sets, reference=REFERENCE)
    expected = whole_passes(model, [[], [(2, 1), (0, 3), (0, 0)], [(1, 2), (2, 2)]]) @ direction
    torch.testing.assert_close(cosines[:, 0], expected, atol=1e-5, rtol=0)


def test_only_the_layers_after_a_head_run_again():
    network, runs = tiny.timm_vit(), []
    for layer, block in enumerate(network.blocks):
        block.attn.qkv.register_forward_hook(lambda _, x, __, at=layer: runs.append((at, len(x[0]))))
    options = {"concepts": "0", "measure": "ablation", "reference": REFERENCE}
    every = score_heads(PIXELS, network, **options).scores
    assert [runs.count((layer, len(PIXELS))) for layer in range(3)] == [1, 1 + 4, 1 + 8]
    late = score_heads(PIXELS, network, layers="1-2", **options)
    assert late.provenance["layers"] == [1, 2]
    assert torch.equal(late.scores[:, :, 1:], every[:, :, 1:])
    assert not late.scores[:, :, 0].any()


class OwnModel(nn.Module):
    def __init__(self, noise=0.0):
        super().__init__()
        self.noise, self.patches, self.head = noise, nn.Conv2d(3, 8, 8, 8), nn.Linear(8, 1)
        self.layers = nn.Sequential(
            *(nn.TransformerEncoderLayer(8, 2, 8, batch_first=True) for _ in range(2))
        )

    def forward(self, pixels):
        tokens = self.layers(self.patches(pixels).flatten(2).mT)
        return self.head(tokens.mean(1)) + self.noise * torch.rand(1)


def test_a_users_own_transformer_with_one_logit():
    network = tiny.perturbed(OwnModel()).eval()
    falls = score_heads(PIXELS, network, concepts="0", measure="ablation", reference=REFERENCE).scores
    assert falls.shape == (3, 1, 2, 2)
    assert falls.abs().min() > 0
    logits = ablate_heads(PIXELS, network, concepts="0", heads=[[], ["L0H1"]], reference=REFERENCE)[:, 0]
    torch.testing.assert_close(logits[:, :1], network(PIXELS) - network.head.bias)
    torch.testing.assert_close(logits[:, 0] - logits[:, 1], falls[:, 0, 0, 1])
    with pytest.raises(ValueError, match="misses its own output"):
        score_heads(PIXELS, OwnModel(noise=1.0), concepts="0", measure="ablation", reference=REFERENCE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": None}, "Give --reference"),
        ({"reference": PIXELS[1:]}, "image 1 is also among the reference images, as image 0"),
        ({"layers": "2-3"}, "Its layers are 0-2"),
        ({"tokens": "all"}, "Leave --tokens out"),
        ({"measure": "signed"}, "belong to --measure ablation"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        score_heads(
            PIXELS,
            tiny.model_of("timm"),
            **{"concepts": "cat", "measure": "ablation", "reference": REFERENCE} | options,
        )
