import gzip
import json

import pandas as pd
import pytest

from gespi_pipelines.llm import Question, judge_answers, read_answers

LONG = pd.DataFrame(
    {
        "Question ID": ["1", "2", "1"],
        "Gold": ["007", "1/2", "007"],
        "Response": ['It is "é",\nso \\boxed{007}', "Let me think", "\\boxed{\\frac{1}{2}}"],
    }
)


def only(*sources, **options):
    (answers,) = read_answers(*sources, **options).values()
    return answers.questions


def harness(doc_id, resps, **more):
    record = {"doc_id": doc_id, "doc": {"question": f"Q{doc_id}"}, "target": "So #### 18", "resps": resps}
    return record | {"filter": "strict", "metrics": ["acc"], "acc": 1.0} | more


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("m.csv", lambda path: LONG.to_csv(path)),
        ("m.csv", lambda path: LONG.to_csv(path, sep=";", index=False, encoding="cp1252")),
        ("m.txt", lambda path: LONG.to_csv(path, sep="\t", index=False, encoding="utf-16")),
        ("m.xlsx", lambda path: LONG.to_excel(path, index=False)),
        ("m.parquet", lambda path: LONG.to_parquet(path)),
        ("m.json", lambda path: LONG.to_json(path, orient="records")),
        ("m.json", lambda path: LONG.to_json(path)),
        ("m.jsonl.gz", lambda path: LONG.to_json(path, orient="records", lines=True)),
    ],
)
def test_a_long_table_however_saved(tmp_path, name, save):
    save(tmp_path / name)
    assert read_answers(tmp_path / name)["m"].questions == {
        "1": Question("007", ["007", r"\frac{1}{2}"]),
        "2": Question("1/2", [None]),
    }


def test_markdown_headings_in_responses_are_not_comments(tmp_path):
    responses = ["Hm\n# Final \\boxed{1}", 'He said "a" , so\n# "x"\n\\boxed{2}']
    pd.DataFrame({"id": [1, 2], "gold": [1, 2], "response": responses}).to_csv(
        tmp_path / "m.csv", index=False
    )
    assert [x.answers for x in only(tmp_path / "m.csv").values()] == [["1"], ["2"]]


def test_wide_tables_have_a_column_a_model(write):
    models = read_answers(write("w.csv", "question,a,b\nx,1,0\ny,TRUE,\n"))
    assert {name: list(x.questions) for name, x in models.items()} == {"a": ["x", "y"], "b": ["x"]}
    path = write("v.csv", "id,gold,a,b\n1,5,5,\n")
    assert read_answers(path, answer_field=["a", "b"])["b"].questions == {"1": Question("5", [None])}
    with pytest.raises(ValueError, match="--answer-field or --score-field"):
        read_answers(path)


def test_a_row_of_means_is_no_question(write):
    path = write("w.csv", "id,a,b\n1,1,0\n2,1,1\n3,0,0\n4,1,0\nSchnitt,0.75,0.25\n")
    with pytest.raises(ValueError, match="--summary-rows"):
        read_answers(path)
    assert list(read_answers(path, summary_rows="drop")["a"].questions) == ["1", "2", "3", "4"]


def test_json_numbers_counts_and_endings(write):
    records = [
        {"id": 1.0, "gold": 1e-5, "answers": [70, 0.5, None]},
        {"id": 2, "gold": ["3"], "answers": [["3", 120], [None, 9]]},
        {"id": 3, "gold": r"So $\boxed{4}$.", "answers": ["4", "4"], "finish_reason": ["length", "stop"]},
    ]
    assert only(write("m.jsonl", records)) == {
        "1": Question("0.00001", ["70", "0.5", None]),
        "2": Question("3", ["3", None]),
        "3": Question("4", [None, "4"]),
    }


def test_harness_filters_repeat_the_same_responses(write):
    resps = [[r"\boxed{18}", "18"]]
    path = write("s.jsonl", [harness(0, resps), harness(0, resps, filter="loose", acc=0.0)])
    assert only(path) == {"0": Question("18", ["18", None], "Q0")}
    assert only(path, score_field="acc", filter_name="loose")["0"].scores == [0]
    with pytest.raises(ValueError, match=r"'strict', 'loose'. Choose one with --filter"):
        only(path, score_field="acc")


def test_names_from_patterns_and_labels(write, tmp_path):
    paths = [write(f"t=0/{name}/run[1].csv", "id,gold,answer\n1,5,5\n") for name in "ab"]
    assert list(read_answers(tmp_path / "t=0" / "{model}" / "run[1]*")) == ["a", "b"]
    assert only(*(f"T=0={path}" for path in paths), f"T=0={paths[0]}")["1"].answers == ["5", "5"]
    with pytest.raises(ValueError, match="would both be the model"):
        read_answers(*paths)
    with pytest.raises(ValueError, match="No file matches"):
        read_answers(tmp_path / "{model}.jsonl")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.jsonl", "", "holds no data"),
        ("m.jsonl", '{"id": 1, "gold": "1", "answer": "1"}\n{"id": 2, "go', "line 2"),
        ("m.jsonl", [{"gold": "1", "answer": "1"}], "never paired by row"),
        ("m.jsonl", [{"id": 1, "response": "1"}], "--gold-field"),
        ("m.jsonl", [{"id": 1, "gold": None, "answer": "1"}], "line 1, column 'gold'"),
        ("m.jsonl", [{"id": 1, "gold": "1", "answer": {"a": 1}}], "line 1, column 'answer'.*not text"),
        ("m.jsonl", [{"id": 1, "score": [1, 0]}, {"id": 2, "score": [1, "x"]}], "line 2.*not a number"),
        ("m.csv", "id,gold,answer\n1,5,5\n1,6,5\n", "row 3.*another text or gold"),
        ("m.csv", "id,question,correct\n1,Why?,1\n2,Why?,0\n", "row 3.*second id"),
        ("m.csv", "id,gold,response,output\n1,5,5,6\n", "'response', 'output'.*--answer-field"),
        ("m.csv", "id,gold,target,pred\n1,5,5,5\n2,5,6,6\n", "'gold', 'target'.*--gold-field"),
        ("m.csv", "id,final_answer,answer,output\n1,5,5,5\n2,6,7,6\n", "'answer'.*--gold-field"),
        ("m.csv", "id,score,acc\n1,0.3,1\n", "'score', 'acc'.*--score-field"),
        ("m.csv", "model,id,f1,top_p\na,1,0.3,1\n", "'f1', 'top_p'.*--score-field"),
        ("m.csv", "id,gold,response\n1,5,Es sind 5 Eulen.\n", "row 2.*ends in the right answer"),
        ("m.csv", "id,gold,response\n1,5,所以答案是5。\n", "row 2.*ends in the right answer"),
        ("m.jsonl", [{"doc_id": 0, "target": "A", "resps": [["B\nC"]], "bleu": 9}], "--score-field"),
    ],
)
def test_bad_files_are_named(write, name, content, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read_answers(write(name, content))


@pytest.mark.parametrize(
    "content",
    [
        "id,gold,answer,response\n1,5,5,5\n2,7,6,6\n",
        "id,gold,target,pred,prediction\n1,5,5,5,5\n2,7,7,6,6\n",
        "id,answer,label,response,output\n1,5,easy,5,\n2,7,hard,6,\n",
        "id,gold,response,score\n1,5,5,0.2\n2,7,6,1\n",
    ],
)
def test_copies_and_notes_are_no_rivals(write, verifier, content):
    answers = read_answers(write("m.csv", content))["m"]
    assert answers.questions == {"1": Question("5", ["5"]), "2": Question("7", ["6"])}
    assert judge_answers(answers, verifier=verifier).scores.tolist() == [[1], [0]]


@pytest.mark.parametrize(("gold", "answer"), [("York", "New York"), ("5", "the area = 5"), ("5", "It is 15")])
def test_an_answer_that_holds_the_gold_one_is_not_refused(write, gold, answer):
    assert only(write("m.jsonl", [{"id": 1, "gold": gold, "answer": answer}]))["1"].answers == [answer]


def test_a_real_harness_file(shared_data):
    ((name, answers),) = read_answers(shared_data / "llm/formats/lm_eval/samples_*").items()
    assert name.startswith("RylanSchaeffer/mem_Qwen3-93M")
    assert (len(answers.questions), answers.questions["0"].gold) == (10, "3")
    assert answers.questions["0"].text.startswith("How many vertical asymptotes")
    assert answers.questions["0"].answers == [None]


def test_a_real_qwen_file_gets_its_own_verdicts(shared_data, verifier):
    (path,) = (shared_data / "llm/formats/qwen25_math").iterdir()
    judged = judge_answers(read_answers(f"m={path}")["m"], verifier=verifier)
    assert judged.scores.tolist() == [json.loads(line)["score"] for line in path.read_text().splitlines()]


def test_real_answers_with_gaps(shared_data, tmp_path):
    packed = tmp_path / "m.jsonl.gz"
    packed.write_bytes(
        gzip.compress((shared_data / "llm/answers/analysis_aime2025_gpt-oss-20b.jsonl").read_bytes())
    )
    answers = [x for question in only(packed).values() for x in question.answers]
    assert (len(answers), answers.count(None)) == (3000, 16)
