"""What a run of the demo showed, in plain sentences. Every verdict is read from the numbers."""

from gespi_torch.demo.studies import ALPHA, EPSILON, SIZES
from gespi_torch.plots.measures import Measure
from gespi_torch.report.variation import Variation, variation_sentences
from gespi_torch.studies.results import Results

Measures = dict[tuple[str, str, str], Measure]  # by study, generator and metric
Simulated = dict[tuple[str, str], Results]  # by study and generator
_BOUND = ALPHA + EPSILON
_ERRORS = {"conformal": "coverage", "risk": "risk", "null": "reject"}


def findings(measures: Measures) -> list[str]:
    def mean(study: str, metric: str, method: str = "gespi") -> float:
        return measures[study, "good", metric].plotted().overall[method].mean

    return [
        f"Prediction sets: with {SIZES['conformal'][0]} real images of each digit, a set holds "
        f"{mean('conformal', 'size', 'only_real'):.1f} of the 10 labels on average. With GESPI and the good "
        f"generator it holds {mean('conformal', 'size'):.1f}, and misses the true label "
        f"{mean('conformal', 'coverage'):.1%} of the time. The target is {ALPHA:.0%}; the real images alone, "
        f"if allowed {_BOUND:.0%}, give {mean('conformal', 'size', 'guardrail'):.1f} labels and miss "
        f"{mean('conformal', 'coverage', 'guardrail'):.1%}.",
        f"Risk control: calibrated on {SIZES['risk'][0]} real images, the classifier declines to answer on "
        f"{mean('risk', 'cost', 'only_real'):.0%} of new ones. With GESPI and the good generator it "
        f"declines on {mean('risk', 'cost'):.0%}, and answers wrongly on {mean('risk', 'risk'):.1%}.",
        f"Permutation test: with {SIZES['power'][0]} real images of each, it finds that eights take more ink "
        f"than nines in {mean('power', 'reject', 'only_real'):.0%} of the trials. With GESPI and the good "
        f"generator it does in {mean('power', 'reject'):.0%}, and where there is no difference it claims one "
        f"in {mean('null', 'reject'):.1%}.",
        f"With the poor generator, pooling all the data gives {_errors(measures, 'pooled')} "
        f"GESPI gives {_errors(measures, 'gespi')}",
    ]


def variation(measures: Measures, results: Simulated, study: str, generator: str) -> Variation:
    """Of the study's error."""
    measure = measures[study, generator, _ERRORS[study]]
    return Variation.of({"generator": generator}, measure, results[study, generator])


def spread(measures: Measures, results: Simulated) -> str:
    sentences = variation_sentences([variation(measures, results, "conformal", "good")])
    return " ".join(["Single draws of those sets differ.", *sentences])


def _errors(measures: Measures, method: str) -> str:
    errors = [measures[study, "poor", metric].plotted().overall[method] for study, metric in _ERRORS.items()]
    # Where the guardrail binds, a test's true error is the bound itself, so half of all runs land above it.
    above = sum(error.mean > _BOUND for error in errors)
    clearly = sum(error.se > 0 and error.mean - 3 * error.se > _BOUND for error in errors)
    verdict = f"{('none is', 'one is', 'two are', 'all three are')[clearly]} above the bound of {_BOUND:.0%}"
    if above > clearly:
        verdict += " by more than chance could explain in this many trials"
    missed, wrong, false = (f"{error.mean:.1%}" for error in errors)
    return f"{missed} missed labels, {wrong} wrong answers and {false} false findings: {verdict}."
