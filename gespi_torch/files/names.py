"""The names that people give to columns, as `cells.key` spells them."""

import re

from gespi_torch.files.cells import key


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


LABELS = _names(
    "label, labels, class, classes, class name, class label, true label, true class, category, class id, "
    "label id"
)
GROUPS = _names("group, groups, arm, condition, treatment")
OUTLIERS = _names("outlier, is outlier, anomaly, is anomaly")
SCORES = _names("score, scores, value, values, loss, residual, error, nonconformity, p, p value")
_OUTCOMES = _names(
    "success, outcome, result, response, correct, is correct, pass, passed, win, won, hit, cured, survived, "
    "converted"
)
_REMARKS = re.compile(
    r"(.* )?(notes?|not[ai]s?|notiz(en)?|remar[kq]\w*|[ck]omm?ent\w*|(be|an|op)merk[ui]ng(en)?|observaci\w+"
    r"|uwagi|poznámk\w|примечани\w|комментари\w|备注|備考|비고)"
)
_INDEX = re.compile(
    r"unnamed: \d+(\.\d+)*|\.\.\.\d|#|index|idx|level 0| ?index level \d+ ?|row( ?(names?|number))?|n[or] ?"
)
_ID = re.compile(r"(.* )?(ids?|uuid)|id .*|(sample|item|case|patient|subject) (no|nr|number) ?")
_ITEMS = _names(
    "name, key, item, sample, subject, patient, participant, case, question, image, file, filename, path, "
    "hypothesis, gene, obs, observation, record, number, i"
)


def is_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(key(name)))


def is_id(name: str) -> bool:
    return key(name) not in LABELS and bool(_ID.fullmatch(key(name)) or re.search("[a-z]I[dD]$", name))


def is_item(name: str) -> bool:
    """A word for the thing that a row is about. Its column may well be an id."""
    return key(name) in _ITEMS


def is_score(name: str) -> bool:
    return key(name) in SCORES or key(name).endswith(" score")


def mentions_a_score(name: str) -> bool:
    """As `abs_error` does."""
    return any(word in SCORES for word in key(name).split())


def is_outcome(name: str) -> bool:
    return key(name) in _OUTCOMES or is_score(name)


def is_remark(name: str) -> bool:
    return bool(_REMARKS.fullmatch(key(name)))


def is_heading(text: str) -> bool:
    """Whether a cell is far likelier a column's name than a value."""
    bare = key(text) in ("id", "index", "idx", "lambda", *LABELS, *SCORES, *_ITEMS[:-1])
    return (bare and len(text.strip()) > 1) or key(text).endswith((" id", " score"))
