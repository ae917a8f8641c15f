"""Everything that decides what an image shows, and each model's defaults."""

import inspect
import logging
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from gespi_pipelines.flux.loading import FLUX, pipeline_class
from gespi_pipelines.flux.source import Source
from gespi_torch.core import exact, one_of, whole

logger = logging.getLogger("gespi_torch")

DTYPES = ("bfloat16", "float16", "float32")
_DEV = {"steps": 50, "guidance": 3.5, "text_tokens": 512, "width": 1024, "height": 1024}
_SCHNELL = _DEV | {"steps": 4, "guidance": 0.0, "text_tokens": 256}
_KEYWORDS = {
    "steps": "num_inference_steps",
    "guidance": "guidance_scale",
    "text_tokens": "max_sequence_length",
    "width": "width",
    "height": "height",
}


class Settings(BaseModel):
    """What all the images of a folder share. None leaves the choice to the pipeline."""

    model_config = ConfigDict(frozen=True)

    model: str
    revision: str | None
    fingerprint: str
    pipeline: str
    template: str
    seed: int
    steps: int | None
    guidance: float | None
    text_tokens: int | None
    width: int | None
    height: int | None
    dtype: str

    @classmethod
    def of(cls, source: Source, choices: dict[str, Any]) -> Self:
        """The user's `choices`, completed with the model's defaults."""
        kind = pipeline_class(source)
        defaults = _flux_defaults(source, choices) if kind.__name__ == FLUX else _own_defaults(kind, choices)
        return cls(
            model=source.name,
            revision=source.revision,
            fingerprint=source.fingerprint(),
            pipeline=kind.__name__,
            **(choices | defaults),
        )

    def keywords(self) -> dict[str, Any]:
        """The arguments of the pipeline's call."""
        values = {keyword: getattr(self, name) for name, keyword in _KEYWORDS.items()}
        return {keyword: value for keyword, value in values.items() if value is not None}

    def differences(self, asked: Self) -> list[str]:
        """A model is known by its files, so a new name or place for it is no difference."""
        found = []
        if self.fingerprint != asked.fingerprint:
            same_name = f"the files of the model {self.model} have changed"
            if self.revision not in (None, asked.revision):
                same_name += f" (--revision {self.revision} gives the former ones)"
            renamed = f"model was {self.model} and is now {asked.model}"
            found.append(same_name if self.model == asked.model else renamed)
        for name in ("template", "seed", *_KEYWORDS, "dtype"):
            if (was := getattr(self, name)) != (now := getattr(asked, name)):
                was, now = ("the model's own" if x is None else repr(x) for x in (was, now))
                found.append(f"{name} was {was} and is now {now}")
        return found


def checked_choices(
    template: str, steps: Any, guidance: Any, width: Any, height: Any, dtype: str
) -> dict[str, Any]:
    """The checks that need no model, so that they come before any download."""
    if not isinstance(template, str) or "{}" not in template:
        raise ValueError(
            f"template must have {{}} for the class, as in 'A photo of a {{}}', not {template!r}."
        )
    if guidance is not None and exact("guidance", guidance) < 0:
        raise ValueError(f"guidance must be 0 or more, not {guidance}.")
    sizes = {
        "steps": steps,
        "width": height if width is None else width,
        "height": width if height is None else height,
    }
    return {
        "template": template,
        "dtype": one_of("dtype", dtype, DTYPES),
        "guidance": None if guidance is None else float(guidance),
        **{name: None if x is None else whole(name, x, least=1) for name, x in sizes.items()},
    }


def _flux_defaults(source: Source, choices: dict[str, Any]) -> dict[str, Any]:
    for name in ("transformer", "vae", "text_encoder", "text_encoder_2", "tokenizer", "tokenizer_2"):
        if name not in source.components():
            raise source.damaged(f"it has no {name}")
    is_dev = source.config("transformer/config.json").get("guidance_embeds", False)
    values = {
        k: x if choices.get(k) is None else choices[k] for k, x in (_DEV if is_dev else _SCHNELL).items()
    }
    if not is_dev and values["guidance"]:
        logger.warning("This model, like FLUX.1-schnell, takes no guidance. The manifest records 0.")
        values["guidance"] = 0.0
    multiple = 2 ** len(source.config("vae/config.json").get("block_out_channels", range(4)))
    for side in ("width", "height"):
        if values[side] % multiple:  # the pipeline would make a smaller image than the manifest says
            nearest = max(1, round(values[side] / multiple)) * multiple
            raise ValueError(
                f"{side} is {values[side]}, but must be a multiple of {multiple}, such as {nearest}."
            )
    return values


def _own_defaults(kind: Any, choices: dict[str, Any]) -> dict[str, Any]:
    parameters, values = inspect.signature(kind.__call__).parameters, {}
    for name, keyword in _KEYWORDS.items():
        values[name] = choices.get(name)
        if keyword not in parameters and values[name] is not None:
            raise ValueError(f"A {kind.__name__} takes no {name}. Leave it out.")
        if keyword in parameters and values[name] is None:
            default = parameters[keyword].default
            values[name] = default if isinstance(default, int | float) else None
    return values
