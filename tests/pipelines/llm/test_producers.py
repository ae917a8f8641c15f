"""Each known program's logs, built here in its layout."""

import json
import struct
import zipfile
import zlib

import pandas as pd
import pyarrow as pa
import pytest

from gespi_pipelines.llm import judge_answers, pair_models, read_answers

DATE = "2025-01-02T03-04-05.678"
CHOICES = [[["-1.2", "False"]], [["-0.3", "True"]]]


def only(*sources, **options):
    (answers,) = read_answers(*sources, **options).values()
    return answers


def values(*sources, **options):
    return {name: x.answers or x.scores for name, x in only(*sources, **options).questions.items()}


def row(doc_id, resps, topic="owls", **metrics):
    return {"doc_id": doc_id, "doc": {"text": f"{topic} {doc_id}"}, "target": "7", "resps": resps, **metrics}


@pytest.mark.parametrize(
    "metrics",
    [
        {"acc_norm": 0, "acc": 1},
        {"perplexity": -0.2, "acc": 1},
        {"brier_score": 0.1, "richtig": 1},
        {"metrics": ["perplexity", "acc"], "perplexity": -0.2, "acc": 1},
        {"metrics": ["brier_score", "f1", "acc_norm"], "brier_score": 0, "f1": [1, 0], "acc_norm": 1},
    ],
)
@pytest.mark.parametrize("resps", [CHOICES, [[[-0.2, True]]]])
def test_harness_likelihoods_give_the_accuracy(write, resps, metrics):
    assert values(write("s.jsonl", [row(0, resps, **metrics)])) == {"0": [1]}


def test_harness_without_an_accuracy_is_refused(write):
    path = write("s.jsonl", [row(0, [["-31.5"]], word_perplexity=[-31.5, 9])])
    with pytest.raises(ValueError, match=r"'word_perplexity'.*--score-field"):
        read_answers(path)


def test_harness_saved_as_csv(tmp_path):
    pd.DataFrame([row(0, CHOICES, metrics=["acc"], acc=1)]).to_csv(tmp_path / "s.csv")
    assert values(tmp_path / "s.csv") == {"0": [1]}


def test_harness_filters_that_the_rows_do_not_name(write):
    rows = [row(i, [[r"\boxed{7}"]], exact_match=mark) for mark in (0, 1) for i in range(2)]
    path = write(f"samples_a_b_{DATE}.jsonl", rows)
    assert values(path) == {"0": ["7"], "1": ["7"]}
    assert values(path, score_field="exact_match", filter_name="2") == {"0": [1], "1": [1]}
    with pytest.raises(ValueError, match="do not name their filter"):
        read_answers(path, score_field="exact_match", filter_name="loose")
    results = {"model_name": "m", "results": {"a_b": {"exact_match,strict": 0, "exact_match,loose": 1}}}
    write(f"results_{DATE}.json", [results])
    assert values(path, score_field="exact_match", filter_name="strict") == {"0": [0], "1": [0]}
    for wanted in (None, "other"):
        with pytest.raises(ValueError, match=r"'strict', 'loose'. Choose one with --filter"):
            read_answers(path, score_field="exact_match", filter_name=wanted)


def test_harness_runs_in_one_file_are_samples(write):
    rows = [row(0, [["7"]]), row(1, [["7"]]), row(0, [["7"]]), row(1, [["8"]])]
    assert values(write("s.jsonl", rows)) == {"0": ["7", "7"], "1": ["7", "8"]}


def test_subtasks_stay_apart_and_runs_are_joined(write):
    owls, again, ants = (
        write(f"{run}/samples_{topic}_{DATE}.jsonl", [row(0, CHOICES, topic, acc=acc)])
        for run, topic, acc in (("a", "owls", 1), ("b", "owls", 0), ("a", "ants", 0))
    )
    assert values(f"m={owls}", f"m={again}") == {"0": [1, 0]}
    assert values(f"m={owls}", f"m={again}", f"m={ants}") == {"owls/0": [1, 0], "ants/0": [0]}
    with pytest.raises(ValueError, match="doc_hash"):
        read_answers(write("both.jsonl", owls.read_text() + ants.read_text()))
    with pytest.raises(ValueError, match="same id for different questions"):
        pair_models(judge_answers(only(owls)), judge_answers(only(ants)))
    table = write("t.csv", "subject,id,correct\nowls,0,1\nants,0,0\n")
    assert values(table) == {"owls/0": [1], "ants/0": [0]}


def details(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_parquet(path)
    return path


@pytest.mark.parametrize(
    ("text", "expected"), [([], [1]), (["It is 7."], [1]), ([r"\boxed{7}", r"\boxed{8}"], ["7", "8"])]
)
def test_lighteval(tmp_path, write, text, expected):
    doc = {"id": "4", "query": "How many?", "choices": ["6", "7"], "gold_index": [1], "task_name": "t|0"}
    rows = [{"doc": doc, "metric": {"ppl": 0.5, "em": 1}, "model_response": {"text": text, "input": "?"}}]
    path = details(tmp_path / "details" / "org" / "m" / DATE / f"details_t_{DATE}.parquet", rows)
    assert (only(path).model, only(path).questions["4"].gold) == ("org/m", "7")
    assert values(path) == values(write("d.jsonl", rows)) == {"4": expected}


@pytest.mark.parametrize(("predictions", "expected"), [([(-1.5, False)], [1]), ([r"\boxed{7}"], ["7"])])
def test_older_lighteval_has_everything_as_text(tmp_path, predictions, expected):
    record = {"example": "Q", "full_prompt": "Q", "predictions": str(predictions), "gold": "['7']"}
    path = details(tmp_path / "d.parquet", [record | {"metrics": "{'acc': np.float64(1.0)}"}])
    assert values(path) == {"Q": expected}


HEADER = {"version": 2, "status": "success", "eval": {"task": "t", "model": "hf/m"}}


def sample(name, epoch, text, grade, stop="stop", **more):
    content = [{"type": "reasoning", "reasoning": r"\boxed{0}"}, {"type": "text", "text": text}]
    choice = {"message": {"role": "assistant", "content": content}, "stop_reason": stop}
    entry = {"id": name, "epoch": epoch, "input": [{"role": "user", "content": f"Q{name}"}], "target": "7"}
    return entry | {"output": {"choices": [choice]}, "scores": {"match": {"value": grade}}} | more


def zstandard_zip(members):
    body = directory = b""
    for name, content in members.items():
        half = len(content) // 2  # in two frames, as a large member is
        packed = b"".join(pa.compress(x, "zstd", asbytes=True) for x in (content[:half], content[half:]))
        sizes = zlib.crc32(content), len(packed), len(content), len(name), 0
        shared = struct.pack("<5H3I2H", 63, 0, 93, 0, 33, *sizes)
        directory += b"PK\1\2\x3f\3" + shared + struct.pack("<3H2I", 0, 0, 0, 0, len(body)) + name.encode()
        body += b"PK\3\4" + shared + name.encode() + packed
    end = struct.pack("<4H2IH", 0, 0, len(members), len(members), len(directory), len(body), 0)
    return body + directory + b"PK\5\6" + end


@pytest.fixture(params=["json", "deflate", "zstandard"])
def inspect_log(request, tmp_path):
    def make(*entries):
        path = tmp_path / ("log.json" if request.param == "json" else "log.eval")
        members = {f"samples/{x['id']}_epoch_{x['epoch']}.json": x for x in entries} | {"header.json": HEADER}
        members = {name: json.dumps(x).encode() for name, x in members.items()}
        if request.param == "json":
            path.write_text(json.dumps(HEADER | {"samples": entries, "reductions": [{}]}))
        elif request.param == "zstandard":
            path.write_bytes(zstandard_zip(members))
        else:
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, content in members.items():
                    archive.writestr(name, content)
        return path

    return make


def test_inspect_epochs_are_samples_and_errors_are_left_out(inspect_log, caplog):
    path = inspect_log(
        sample(1, 2, r"\boxed{8}", "I"),
        sample(1, 1, r"\boxed{7}", "C"),
        sample(1, 3, r"\boxed{7} or", "N", stop="max_tokens"),
        sample(2, 1, "", None, scores=None, error={"message": "timeout"}),
    )
    assert (only(path).model, values(path)) == ("hf/m", {"1": ["7", "8", None]})
    assert values(path, score_field="match") == {"1": [1, 0, 0]}
    assert "left out 1 sample(s)" in caplog.text


def test_inspect_keeps_its_scores_where_nothing_is_boxed(inspect_log):
    path = inspect_log(sample(1, 1, "ANSWER: 7", "C"), sample(2, 1, "7 or so", "P"))
    assert values(path) == {"1": [1], "2": [0.5]}
    path = inspect_log(sample(1, 1, "7", {"right": "C", "polite": False}))
    with pytest.raises(ValueError, match=r"'scores.match.right', 'scores.match.polite'.*--score-field"):
        read_answers(path)


def test_bad_inspect_logs_are_named(inspect_log, tmp_path):
    with pytest.raises(ValueError, match="no finished samples"):
        read_answers(inspect_log(sample(1, 1, "", None, scores=None, error={"message": "timeout"})))
    with pytest.raises(ValueError, match="not a log of inspect_ai"):
        read_answers(inspect_log(sample(1, 1, "", "C", output=[1])))
    packed = zstandard_zip({"header.json": b'{"a": 1}', "summaries.json": b"[]"})
    (tmp_path / "bad.eval").write_bytes(packed.replace(b"1}", b"2}"))
    with pytest.raises(ValueError, match=r"header.json.*damaged"):
        read_answers(tmp_path / "bad.eval")


def turn(role, content):
    return {"role": role, "content": content}


ASK, SEVEN = turn("user", r"Use \boxed{1}."), turn("assistant", r"\boxed{7}")


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ([ASK, SEVEN], ["7"]),
        ([turn("system", "Hi"), ASK, turn("assistant", r"\boxed{3}"), ASK, SEVEN], ["7"]),
        ([[ASK, SEVEN], [ASK], [ASK, SEVEN, turn("tool", "7")]], ["7", None, None]),
        ([turn("Nutzer", "?"), turn("model", r"\boxed{7}")], ["7"]),
        ([SEVEN, SEVEN], ["7", "7"]),
        ([ASK, turn("assistant", [{"type": "text", "text": x} for x in ("So", r"\boxed{7}")])], ["7"]),
        ([{"from": "human", "value": "?"}, {"from": "gpt", "value": r"\boxed{7}"}], ["7"]),
        ({"choices": [{"message": SEVEN}, {"message": SEVEN, "finish_reason": "length"}]}, ["7", None]),
        (json.dumps([ASK, SEVEN]), ["7"]),
        (str([ASK, SEVEN]), ["7"]),
        (str([r"\boxed{7}", r"\boxed{8}"]), ["7", "8"]),
        ("['a', 'b']", ["['a', 'b']"]),
    ],
)
def test_a_chat_is_one_sample(write, response, expected):
    assert values(write("c.jsonl", [{"id": 1, "gold": "7", "response": response}])) == {"1": expected}


def test_messages_hold_the_question_and_the_response(write):
    assert values(write("c.jsonl", [{"messages": [ASK, SEVEN], "answer": "7"}])) == {ASK["content"]: ["7"]}
