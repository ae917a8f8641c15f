"""Running a deciding command on tables given as DataFrames or text."""

import json
from pathlib import Path

import pandas as pd
import pytest

LEVELS = {"alpha": 0.1, "epsilon": 0.05}


class Command:
    def __init__(self, gespi):
        self.gespi = gespi

    def run(self, line, **files):
        """Each keyword is saved as KEYWORD.csv first."""
        for name, content in files.items():
            text = content if isinstance(content, str) else pd.DataFrame(content).to_csv(index=False)
            Path(f"{name}.csv").write_text(text, encoding="utf-8")
        levels = [] if line.startswith("predict") else [f"--{name}={x}" for name, x in LEVELS.items()]
        return self.gespi(*line.split(), *levels)

    def text(self, line, **files):
        code, out, err = self.run(line, **files)
        assert code == 0, err
        return out

    def json(self, line, **files):
        return json.loads(self.text(f"{line} --json", **files), parse_constant=pytest.fail)

    def error(self, line, **files):
        code, out, err = self.run(line, **files)
        assert (code, out) == (2, "")
        return err


@pytest.fixture
def command(gespi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(gespi)


def agrees(printed, decision):
    expected = decision.to_dict()
    for name in ("n", "n_synthetic"):  # the command counts two groups together, and apart in group_sizes
        if "group_sizes" in printed and isinstance(expected.get(name), list):
            expected[name] = sum(expected[name])
    return {name: printed[name] for name in expected} == expected
