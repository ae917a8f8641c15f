"""A log's own verdicts against ours."""

import pytest

from gespi_pipelines.llm import judge_answers, judge_models, read_answers

pytest.importorskip("math_verify")
RIGHT, WRONG, UNBOXED = (r"\boxed{7}", "7", 1), (r"\boxed{8}", "8", 0), ("So it is 7.", "7", 1)
LAYOUTS = {
    "exact_match": lambda i, text, taken, mark: (
        {"doc_id": i, "target": "7", "resps": [[text]], "filtered_resps": [taken], "exact_match": mark}
    ),
    "score": lambda i, text, taken, mark: (
        {"idx": i, "gt": "7", "code": [text], "pred": [taken], "score": [bool(mark)]}
    ),
    "correct": lambda i, text, taken, mark: {"id": i, "gold": "7", "response": text, "correct": mark},
}


@pytest.fixture
def mean(write, verifier):
    def judge(rows, metric="exact_match", **options):
        path = write("m.jsonl", [LAYOUTS[metric](i, *row) for i, row in enumerate(rows)])
        return judge_answers(read_answers(path, **options)["m"], verifier=verifier).scores.mean().item()

    return judge


@pytest.mark.parametrize("metric", LAYOUTS)
def test_a_real_disagreement_stops_and_its_advice_works(mean, metric):
    rows = [RIGHT, UNBOXED, UNBOXED, WRONG]
    with pytest.raises(ValueError, match=f"2 of 4 .* --score-field {metric}"):
        mean(rows, metric)
    assert mean(rows, metric, score_field=metric) == 0.75
    assert mean(rows, metric, ignore_log_scores=True) == mean(rows, metric, extract="boxed") == 0.25


def test_a_few_disagreements_are_told(mean, caplog):
    assert mean([RIGHT] * 97 + [UNBOXED] * 3) == 0.97
    assert "3 are right only by the log's own 'exact_match'" in caplog.text
    for rows in ([RIGHT] * 96 + [UNBOXED] * 4, [WRONG] * 98 + [UNBOXED] * 2):
        with pytest.raises(ValueError, match="--score-field"):
            mean(rows)


def test_a_stricter_log_is_no_disagreement(mean):
    assert mean([(r"\boxed{07}", "07", 0), (r"\boxed{7}", "[invalid]", 0)]) == 1
    with pytest.raises(ValueError, match="calls the answer '7' wrong"):
        mean([(r"\boxed{7}", "7", 0)])


def test_verdicts_follow_their_samples(write, verifier):
    first = {"idx": 0, "gt": "7", "code": [WRONG[0], RIGHT[0]], "score": [False, True]}
    rows = [first, first | {"code": [RIGHT[0]], "score": [True]}]
    answers = read_answers(write("m.jsonl", rows))["m"]
    assert judge_answers(answers, verifier=verifier).scores.tolist() == [[0, 1, 1]]
    answers = read_answers(write("m.jsonl", [first | {"score": [True, False]}]))["m"]
    with pytest.raises(ValueError, match="2 of 2"):
        judge_answers(answers, verifier=verifier)


def test_a_resumed_run_is_checked_too(write, tmp_path):
    path = write("m.jsonl", [LAYOUTS["score"](i, *row) for i, row in enumerate([RIGHT, UNBOXED])])
    judge_models(read_answers(path, ignore_log_scores=True), tmp_path / "out")
    with pytest.raises(ValueError, match="--score-field score"):
        judge_models(read_answers(path), tmp_path / "out")
