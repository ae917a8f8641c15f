"""Running a model with some heads' outputs replaced by their means over reference images.

This needs to know only where a layer's heads stand side by side before they are mixed, so it works for
architectures that cannot be decomposed. One plain pass records what each block gives. In a rerun, the blocks
before the ablated head hand back those records, and so does its own attention, up to the mixing. The rest is
the model's own code.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from gespi_pipelines.heads.pieces import Affine, acts, mixing_of, multiplies_in_tf32
from gespi_pipelines.heads.pooling import FIRST
from gespi_pipelines.heads.towers import NotExactError, tower_of
from gespi_pipelines.images.model import Model

Heads = Mapping[int, Sequence[int]]  # by layer


@dataclass(frozen=True)
class Site:
    """One layer. The input of `mixer` is its heads' outputs, `[images, tokens, heads * head width]`."""

    block: nn.Module
    attention: nn.Module
    mixer: nn.Module
    heads: int


@dataclass
class Record:
    """One plain pass, by layer."""

    pixels: Tensor
    precision: str
    blocks: dict[int, Any] = field(default_factory=dict)
    heads: dict[int, Tensor] = field(default_factory=dict)
    extras: dict[int, tuple[Any, ...] | None] = field(default_factory=dict)  # where the mixer's output is all


def sites_of(model: Model) -> list[Site]:
    tower = getattr(model.network, "visual", getattr(model.network, "vision_model", model.network))
    sites = list(_sites(tower))
    if not sites:
        raise ValueError(f"{model.name} has no attention heads that can be found. Use a vision transformer.")
    if len({site.heads for site in sites}) > 1:
        raise ValueError(
            f"The layers of {model.name} differ in their number of heads. Use a plain transformer."
        )
    return sites


def _sites(module: nn.Module, *, is_top: bool = True) -> Iterator[Site]:
    if "Pool" in type(module).__name__:
        return
    found = {child: _mixer(child) for child in module.children()}
    is_block = not is_top and not isinstance(module, nn.ModuleList) and sum(map(acts, found.values())) == 1
    for child, mixer in found.items():
        if mixer is None:
            yield from _sites(child, is_top=False)
        else:
            yield Site(module if is_block else child, child, mixer, _count_heads(child))


def _count_heads(module: nn.Module) -> int:
    owner = getattr(module, "attention", module) if hasattr(module, "output") else module  # older ViTs
    counts = (getattr(owner, name, None) for name in ("num_heads", "num_attention_heads", "n_heads"))
    return next((count for count in counts if isinstance(count, int)), 0)


def _mixer(module: nn.Module) -> nn.Module | None:
    out = mixing_of(module)
    if out is None or not _count_heads(module) or "Pool" in type(module).__name__:
        return None
    inner_norm = getattr(module, "ln_inner", getattr(module, "norm", None))
    return inner_norm if acts(inner_norm) else out


class Ablation:
    """Of the `layers` of a model on its device. The means are taken for each token's place."""

    def __init__(self, model: Model, layers: Iterable[int], reference: Iterable[Tensor]) -> None:
        self.model, self.sites, self._layers = model, sites_of(model), sorted(layers)
        self._last_mlp = _last_mlp_of_class_token(model)
        sums: dict[int, Tensor] = {}
        count = 0
        for pixels in reference:
            record, output = self.record(pixels)
            if not count:
                self._check(record, output)
            count += len(pixels)
            for layer, heads in record.heads.items():
                sums[layer] = sums.get(layer, 0) + heads.sum(0, dtype=torch.float64)
        self._means = {layer: (total / count).float() for layer, total in sums.items()}

    def record(self, pixels: Tensor, precision: str = "float32") -> tuple[Record, Tensor]:
        """A plain pass, and its output."""
        record, mixed = Record(pixels, precision), dict[int, Tensor]()

        def note_block(layer: int, _: Any, __: Any, output: Any) -> None:
            record.blocks[layer] = output

        def note_heads(layer: int, _: Any, inputs: tuple[Tensor], output: Tensor) -> None:
            record.heads[layer], mixed[layer] = inputs[0], output

        def note_attention(layer: int, _: Any, __: Any, output: Any) -> None:
            is_tuple = isinstance(output, tuple)
            if (output[0] if is_tuple else output) is mixed.pop(layer, None):
                record.extras[layer] = (None,) * (len(output) - 1) if is_tuple else None

        with self._with_visible_mixers() as hooks:
            for layer, site in enumerate(self.sites[: self._layers[-1]]):
                hooks.enter_context(site.block.register_forward_hook(functools.partial(note_block, layer)))
            for layer in self._layers:
                site = self.sites[layer]
                hooks.enter_context(site.mixer.register_forward_hook(functools.partial(note_heads, layer)))
                hooks.enter_context(
                    site.attention.register_forward_hook(functools.partial(note_attention, layer))
                )
            output = self.model.run(pixels, precision)
        if any(len(record.heads.get(layer, ())) != len(pixels) for layer in self._layers):
            raise ValueError(
                f"The heads of {self.model.name} do not give one output an image, and cannot be ablated."
            )
        return record, output

    def rerun(self, record: Record, ablated: Heads, means: Mapping[int, Tensor] | None = None) -> Tensor:
        """The model's output with these heads ablated together."""
        first, means = min(ablated), self._means if means is None else means

        def ablate(layer: int, _: Any, inputs: tuple[Tensor]) -> Tensor:
            heads = inputs[0].unflatten(-1, (self.sites[layer].heads, -1)).clone()
            if means[layer].shape[-2:] != inputs[0].shape[-2:]:
                raise ValueError("The reference images and these give the model different numbers of tokens.")
            for head in ablated[layer]:
                heads[..., head, :] = means[layer].unflatten(-1, heads.shape[-2:])[..., head, :]
            return heads.flatten(-2)

        def recorded_attention(*_: Any, **__: Any) -> Any:
            mixed, extras = self.sites[first].mixer(record.heads[first]), record.extras[first]
            return mixed if extras is None else (mixed, *extras)

        with self._with_visible_mixers() as changes:
            for layer, site in enumerate(self.sites[:first]):
                changes.enter_context(
                    _running(site.block, functools.partial(_constant, record.blocks[layer]))
                )
            if first in record.extras:
                changes.enter_context(_running(self.sites[first].attention, recorded_attention))
            for layer in ablated:
                hook = functools.partial(ablate, layer)
                changes.enter_context(self.sites[layer].mixer.register_forward_pre_hook(hook))
            if self._last_mlp is not None:  # its one row is added to all the tokens, of which one is read
                changes.enter_context(self._last_mlp.register_forward_pre_hook(lambda _, x: x[0][:, :1]))
            return self.model.run(record.pixels, record.precision)

    def _check(self, record: Record, output: Tensor) -> None:
        """A rerun in which a head is replaced by itself must give the model's own output."""
        for layer in {self._layers[0], self._layers[-1]}:
            gap = (self.rerun(record, {layer: [0]}, record.heads) - output).abs().max()
            tolerance = 1e-2 if multiplies_in_tf32(output) else 1e-4
            if gap > tolerance * output.abs().max():
                raise ValueError(
                    f"Rerun from layer {layer}, {self.model.name} misses its own output by {float(gap):.2g}. "
                    "It is random, or changes its tensors in place, so its heads cannot be ablated."
                )

    @contextlib.contextmanager
    def _with_visible_mixers(self) -> Iterator[contextlib.ExitStack]:
        with contextlib.ExitStack() as changes:
            for attention in (self.sites[layer].attention for layer in self._layers):
                if isinstance(attention, nn.MultiheadAttention):
                    changes.enter_context(_running(attention, functools.partial(_calling_mixer, attention)))
            yield changes


def _last_mlp_of_class_token(model: Model) -> nn.Module | None:
    with contextlib.suppress(NotExactError):
        tower = tower_of(model)
        if tower.pool.tokens_read == FIRST and not _is_wrapped(model):
            return tower.layers[-1].between
    return None


def _is_wrapped(model: Model) -> bool:
    """A user's own module may read more tokens than the tower inside it does."""
    return type(model.network).__module__.partition(".")[0] not in ("open_clip", "timm", "transformers")


def _calling_mixer(attention: nn.MultiheadAttention, *arguments: Any, **keywords: Any) -> tuple[Tensor, Any]:
    """torch's attention uses its mixer's weights without calling it, where no hook sees the heads."""
    weight = attention.out_proj.weight
    identity = torch.eye(len(weight), dtype=weight.dtype, device=weight.device)
    unmixed = copy.copy(attention)
    vars(unmixed)["out_proj"] = Affine.of(identity)
    heads, weights = nn.MultiheadAttention.forward(unmixed, *arguments, **keywords)
    if attention.batch_first:
        return attention.out_proj(heads), weights
    return attention.out_proj(heads.transpose(0, 1)).transpose(0, 1), weights


def _constant(value: Any, *_: Any, **__: Any) -> Any:
    return value


@contextlib.contextmanager
def _running(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    """Within this, calling the module calls `forward`."""
    own = vars(module).get("forward")
    vars(module)["forward"] = forward
    try:
        yield
    finally:
        del vars(module)["forward"]
        if own is not None:
            vars(module)["forward"] = own
