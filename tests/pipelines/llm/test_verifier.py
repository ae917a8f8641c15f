import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from gespi_pipelines.llm import Answers, Question, Verifier, judge_answers

pytest.importorskip("math_verify")


@pytest.mark.parametrize(
    ("gold", "answer", "verdict"),
    [
        (".35625", "0.35625", True),
        ("70", "070", True),
        ("70", "70.0", True),
        ("$5$", "5", True),
        ("1000", "1,000", True),
        ("1000", "1E3", True),
        (r"\frac{1}{2}", r"\dfrac12", True),
        (r"2\sqrt{2}", r"\sqrt{8}", True),
        ("(x+1)^2", "x^2+2x+1", True),
        ("3", "x=3", True),
        (r"\text{east}", "East", True),
        (r"(3,\frac{\pi}{2})", r"\left( 3, \pi/2 \right)", True),
        ("(1,2)", "[1,2]", False),
        ("1", r"\maxf(x,y)=1", True),
        ("1", r"\maxf(x,y)=2, \minf(x,y)=1", False),
        ("1/2", r"\begin{cases}\frac{1}{2}&ifk\leq1,\\\frac{1}{2k^2}&ifk\geq1\end{cases}", False),
        ("-9", "9", False),
        ("5", r"\frac{5}{", False),
        ("5", "5 or 6", False),
    ],
)
def test_verdicts(verifier, gold, answer, verdict):
    assert verifier.verify(gold, answer) is verdict


SAME = [
    *[
        ("18", x)
        for x in ("18.", "**18**", "*18*.", "**18.**", "`18`", r"\textbf{18}", "$18$.", "x = **18**")
    ],
    *[("B", x) for x in ("b", "B.", "B)", "**(B)**", r"\textbf{(B)}")],
    ("North", "north!"),
    ("Straße", "STRASSE"),
    ("Москва", "москва."),
    ("北京", "北京。"),
    ("Amy, Bob", "bob and amy"),
    ("xy", "yx"),
    ("abc", "cba"),
    ("120", "5!"),
    ("2/3", "0.666667"),
    ("1/3000", "0.000333"),
    (r"\frac{1}{2^{99}}", "2^{-99}"),
    ("1e-7", "10^{-7}"),
    (r"\ln 2+\ln 3", r"\ln 6"),
]
DIFFERENT = [
    ("25", "2.5."),
    ("8", "2**4"),
    ("5", "5!"),
    ("listen", "silent"),
    ("no", "on"),
    ("IV", "VI"),
    ("上海", "海上"),
    ("dog bites man", "man bites dog"),
    ("(Amy, 3)", "(May, 3)"),
    ("1/2^99", "1/2^98"),
    ("1+2^{-99}", "1+2^{-98}"),
    ("(1,2^{-99})", "(1,2^{-98})"),
    ("0", "0.0000001"),
    (".0000672", "0.0000673"),
    (r"1.6\times10^{-19}", r"3.2\times10^{-19}"),
]


@pytest.mark.parametrize(("gold", "answer"), SAME + DIFFERENT)
def test_verdicts_and_votes_as_a_person_gives_them(verifier, gold, answer):
    same = (gold, answer) in SAME
    assert (verifier.verify(gold, answer), verifier._same_vote(answer, gold)) == (same, same)


def test_the_filter_by_value_agrees_with_math_verify(verifier):
    answers = ["3", "x=3", "1+2=3", r"3\%", "0.333333", "1/3", "3,1", "(1,3)", r"\{1,3\}", "2a+2", "2(a+1)"]
    for a, b in itertools.combinations(answers, 2):
        slow = verifier._ask("verify", a, b) or verifier._ask("verify", b, a)
        assert verifier._same_vote(a, b) == slow, (a, b)


def test_answers_are_not_run(verifier, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for answer in (code, rf"\text{{{code}}}", rf"\begin{{pmatrix}}\text{{{code}}}\end{{pmatrix}}"):
        assert not verifier.verify("1", answer)
    assert not list(tmp_path.iterdir())


def test_sympy_cannot_evaluate_text_in_the_worker():
    script = """
import sympy
from sympy.parsing import parse_expr
from gespi_pipelines.llm.worker import forbid_evaluation
assert sympy.sympify("len('abc')") == 3
forbid_evaluation()
assert sympy.sympify("12.5") == 12.5
for read in (sympy.sympify, parse_expr, lambda text: sympy.Matrix([text])):
    try:
        read("len('abc')")
    except ValueError:
        print("refused")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["refused"] * 3


def test_a_hanging_answer_times_out_once_and_is_counted_on_any_thread(verifier, monkeypatch, caplog):
    tower = "9^{9^{9^{9}}}"
    answers = Answers("m", {"hard": Question("0.5", [tower, tower, "1/2"]), "easy": Question("2", ["4/2"])})
    monkeypatch.setattr(verifier, "timeout", 0.5)
    with ThreadPoolExecutor(1) as pool:
        judged = pool.submit(judge_answers, answers, verifier=verifier).result()
    assert judged.scores.tolist() == [[0, 0, 1], [1, 0, 0]]
    assert judged.details["timed_out"] == 2
    assert "timed out on 2 answer(s)" in caplog.text
    assert "'hard'" in caplog.text


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), "5"])
def test_bad_timeout(timeout):
    with pytest.raises(ValueError, match="timeout"):
        Verifier(timeout)
