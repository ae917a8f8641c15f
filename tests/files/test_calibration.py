import json
import math
from pathlib import Path

import pytest

from gespi_torch.files.calibration import load_calibration, save_calibration

VERSION_1 = Path(__file__).parent / "calibration_v1.json"  # never to be regenerated


def test_version_1_opens(tmp_path, gespi):
    saved = load_calibration(VERSION_1)
    assert (saved.classes, saved.thresholds, saved.per_class) == (["cat", "dog"], [0.8, math.inf], True)
    assert saved.provenance == {"model": "example"}
    (tmp_path / "new.csv").write_text("id,dog,cat\na,5,0.8\nb,5,0.81\n")
    _, out, _ = gespi("predict", VERSION_1, tmp_path / "new.csv", "--allow-different-provenance")
    assert out == "id,size,set\na,2,cat|dog\nb,1,dog\n"
    save_calibration(tmp_path / "again.json", saved)
    assert load_calibration(tmp_path / "again.json") == saved


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "Upgrade gespi-torch"),
        ({"version": 2}, "damaged"),
        ({"format": "other"}, "not a saved calibration"),
        ({"thresholds": [1.0]}, "one a class"),
        ({"thresholds": [1.0, "nan"]}, "damaged"),
        ({"probabilities": None}, "damaged"),
    ],
)
def test_anything_else_is_refused(change, message, tmp_path):
    (tmp_path / "file").write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        load_calibration(tmp_path / "file")
