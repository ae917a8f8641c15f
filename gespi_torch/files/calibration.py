"""The saved calibration: the JSON that the predictors and the commands write and read."""

import json
import math
from typing import Annotated, Any, Literal, Self

import pydantic

from gespi_torch.core.classes import class_name
from gespi_torch.core.wording import as_json
from gespi_torch.files.atomic import PathLike, write_atomically
from gespi_torch.files.sources import Source

FORMAT, VERSION = "gespi-calibration", 2
_MOST_BYTES = 64 << 20
_SINCE_VERSION_2 = {"score", "penalty", "free", "seed", "drawn", "labels", "features"}
_Threshold = Annotated[float, pydantic.BeforeValidator(lambda x: float(x) if x in ("inf", "-inf") else x)]


class Calibration(pydantic.BaseModel, frozen=True, strict=True):
    """The fields are described in docs/formats.md. A change of meaning needs a new version."""

    kind: Literal["conformal", "risk", "interval"]
    thresholds: list[_Threshold]
    per_class: bool = False
    classes: list[str] = []
    columns: list[str] = []
    probabilities: bool = False
    provenance: dict[str, Any]
    alpha: float
    epsilon: float
    decision: dict[str, Any]
    score: Literal["lac", "aps", "raps"] = "lac"
    penalty: pydantic.NonNegativeFloat = 0.0
    free: pydantic.NonNegativeInt = 0
    seed: pydantic.NonNegativeInt | None = None
    drawn: Annotated[int, pydantic.Field(ge=0, lt=2**62)] = 0
    labels: list[bool | int | float | str] = []
    features: list[str] = []

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        wanted = len(self.classes) if self.per_class else 1
        if not wanted or len(self.thresholds) != wanted or any(map(math.isnan, self.thresholds)):
            raise ValueError("thresholds must hold one number, or one a class")
        if self.kind == "interval" and len(self.columns) not in (1, 2):
            raise ValueError("columns must name the predictions")
        if self.labels and list(map(class_name, self.labels)) != self.classes:
            raise ValueError("labels must be the classes")
        return self


def save_calibration(path: PathLike, calibration: Calibration) -> None:
    """Write version 1 wherever that holds it all, so that every release can read the file."""
    is_new = calibration.model_dump(include=_SINCE_VERSION_2, exclude_defaults=True)
    fields = {"format": FORMAT, "version": VERSION if is_new else 1}
    fields |= as_json(calibration.model_dump(exclude=None if is_new else _SINCE_VERSION_2))
    write_atomically(path, json.dumps(fields, indent=1, allow_nan=False) + "\n")


def load_calibration(path: PathLike) -> Calibration:
    from gespi_torch.files.records import parse_json  # which loads pandas

    source = Source(path, most=_MOST_BYTES)
    foreign = ValueError(f"{source.name} is not a saved calibration. Make one with gespi calibrate --out.")
    if not source.start.decode(source.encoding, "ignore").lstrip("\ufeff \t\r\n").startswith("{"):
        raise foreign
    fields, *others = parse_json(source).values()
    if others or not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise foreign
    if (version := fields.get("version")) not in (1, VERSION):
        raise ValueError(
            f"{source.name} has the format version {version!r:.20}. Upgrade gespi-torch to read it."
        )
    names = Calibration.model_fields.keys() - (_SINCE_VERSION_2 if version == 1 else set())
    try:
        # Every field is written, so one that is absent has been lost, and its default would be a guess.
        return Calibration.model_validate({name: fields.get(name) for name in names})
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "it"
        raise ValueError(f"{source.name} is damaged ({place}: {fault['msg']}). Calibrate again.") from None
