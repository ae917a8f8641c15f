"""The keys of a study file and their types. The studies themselves check the values."""

from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _name(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0, lt=2**63)]
Positive = Annotated[Whole, Field(ge=1)]
Name = Annotated[str, BeforeValidator(_name)]
Names = Annotated[list[Name], BeforeValidator(_listed), Field(min_length=1)]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)


class Source(Table):
    """An input: a path, or a path with the columns or arrays to take and what the file cannot say itself."""

    path: Annotated[str, Field(min_length=1)]
    scores: Names | None = None
    labels: Name | None = None
    sheet: Name | None = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    summary_rows: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value


class RunSettings(Table):
    """What holds for a whole run, and so cannot be swept."""

    kind: str
    trials: Positive
    seed: Whole | None = None
    precision: Annotated[float, Field(gt=0)] | None = None
    keep_trials: bool = False
    block_size: Positive | None = None
    title: str | None = None
    allow_different_provenance: bool = False

    def shown(self) -> dict[str, Any]:
        """Those among a run's `settings`. The others have places of their own."""
        return self.model_dump(exclude={"trials", "seed", "precision"})


class StudySettings(Table):
    """A field is the study's keyword of the same name, unless it is among `selectors`."""

    selectors: ClassVar[set[str]] = {"real", "synthetic"}

    real: Any
    synthetic: Any
    n: Whole
    n_synthetic: Whole
    alpha: float
    epsilon: float
    guardrails: str = "two-sided"

    def keywords(self) -> dict[str, Any]:
        return self.model_dump(exclude=self.selectors)


class Binomial(StudySettings):
    real: float
    synthetic: float
    p: float = 0.5
    alternative: str = "greater"
    randomized: bool = True


class Pooled(StudySettings):
    real: Source
    synthetic: Source
    replace: bool = False


class Conformal(Pooled):
    selectors = Pooled.selectors | {"classes"}

    class_conditional: bool = True
    n_test: Whole | None = None
    classes: Names | None = None
    spi: bool = False
    spi_beta: float = 0.4


class Risk(Pooled):
    selectors = Pooled.selectors | {"lambdas", "costs", "synthetic_groups"}

    lambdas: list[float] | None = None
    bound: float = 1.0
    costs: list[float] | None = None
    n_test: Whole | None = None
    synthetic_groups: bool = True


class Permutation(Pooled):
    selectors = Pooled.selectors | {"x", "y", "synthetic_x", "synthetic_y", "concept", "head"}

    x: Names
    y: Names
    synthetic_x: Names | None = None
    synthetic_y: Names | None = None
    concept: Name | None = None
    head: Names | None = None
    permutations: Whole = 9999
    alternative: str = "greater"
    statistic: str = "welch"
    familywise: bool = False
    step_down: bool = False
    methods: Names | None = None


class WinRate(Pooled):
    alternative: str = "greater"
    randomized: bool = True
    shuffled: bool = False
    inner: Whole = 1


class Outlier(Pooled):
    synthetic: Source | None = None  # type: ignore[assignment]
    contamination: float | None = None
    trim: float = 0.0
    n_test: Whole | None = None
    test_contamination: float | None = None
    batch_size: Whole | None = None
    method: str = "hochberg"
    k: Whole = 1


class Python(Table):
    """The user's own study: where it is, and its keywords, which are all that a sweep can vary."""

    study: str
    options: dict[str, Any] = Field(default_factory=dict)


Point = StudySettings | Python
KINDS: dict[str, type[Point]] = {
    "binomial": Binomial,
    "conformal": Conformal,
    "risk": Risk,
    "permutation": Permutation,
    "win_rate": WinRate,
    "outlier": Outlier,
    "python": Python,
}
LEVEL_KEYS = ("alpha", "epsilon", "guardrails")
