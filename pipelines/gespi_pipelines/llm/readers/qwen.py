"""Qwen2.5-Math's results, as its `math_eval.py` writes them.

A row is a question. `code` lists the responses, `pred` the answers taken from them, and `score` their marks.
"""

from gespi_pipelines.llm.fields import IDS, MODELS, QUESTIONS, Fields
from gespi_pipelines.llm.readers.log import Log, Request, is_share, with_lists
from gespi_torch.files import Table


def recognises(table: Table) -> bool:
    return {"idx", "gt", "code"} <= set(table.columns)


def read(table: Table, request: Request) -> Log:
    if str(table.frame["code"].iloc[0]).startswith("["):  # else `pred` is no list, but may be an interval
        table = with_lists(table, "code", "pred", "score")
    usual = Fields(table.find(*IDS), table.find(*QUESTIONS), "gt", table.find(*MODELS), answers=["code"])
    fields = request.named.resolved(table).filled(usual)
    own_answers = list(fields.answers) in (["code"], ["pred"])
    is_marked = own_answers and "score" in table.columns and is_share(table, "score")
    return Log(
        "Qwen2.5-Math",
        table,
        fields,
        whole_responses=list(fields.answers) == ["code"],
        verdicts=["score"] if is_marked else (),
        extracted=table.find("pred"),
    )
