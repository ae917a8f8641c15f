import inspect
import json
import subprocess
import sys

import pytest

from gespi_torch.runs.plan import Plan
from gespi_torch.runs.settings import KINDS
from gespi_torch.runs.study_file import read_study_file
from gespi_torch.runs.sweep import STUDIES
from tests.runs.examples import POOLS, write_study


@pytest.mark.parametrize("kind", STUDIES)
def test_the_keys_are_the_study_s_keywords_with_its_defaults(kind):
    model, study = KINDS[kind], STUDIES[kind]
    parameters = inspect.signature(study).parameters
    assert parameters.keys() - model.model_fields.keys() <= {"features", "axis"}  # the input settles these
    for key in model.model_fields.keys() - model.selectors:
        field = model.model_fields[key]
        assert parameters[key].default == (inspect.Parameter.empty if field.is_required() else field.default)


def test_a_sweep_is_every_combination_and_needs_no_base_value(tmp_path):
    file = read_study_file(
        write_study(tmp_path, n=None, trials=1e6, sweep={"n": [10, 2e1], "epsilon": [0, 0.1]})
    )
    assert [(point.n, point.epsilon) for point in file.points] == [(10, 0), (10, 0.1), (20, 0), (20, 0.1)]
    assert (file.run.trials, file.sweep) == (1_000_000, {"n": [10, 20], "epsilon": [0.0, 0.1]})
    assert [part.points for part in Plan(file).parts] == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"epsilom": 0.1},
            r"study.toml, line 10: 'epsilom' is no key of a binomial study. Did you mean 'epsilon'",
        ),
        ({"N_synthetic": 5}, "Did you mean 'n_synthetic'"),
        ({"spi": True}, "'spi' is no key of a binomial study"),
        ({"kind": "binominal"}, "line 3: kind is 'binominal'. Did you mean 'binomial'"),
        ({"kind": None}, "kind is missing. Choose from: binomial, conformal"),
        ({"kind": ["risk"]}, r"kind is \['risk'\]"),
        ({"alpha": None}, "alpha is missing"),
        ({"trials": None}, "trials is missing"),
        ({"trials": 0}, "trials is 0. It must be greater than or equal to 1"),
        ({"seed": -1}, "seed is -1"),
        ({"alpha": "0.05"}, "alpha is '0.05'. It must be a number, without quotes"),
        ({"alpha": float("nan")}, "alpha is nan. It must be a finite number"),
        ({"alpha": [0.1, 0.2]}, r"go under \[sweep\]"),
        ({"alpha": 5}, "study.toml: alpha must lie strictly between 0 and 1, not 5.0. For 5%, write 0.05"),
        ({"n": 2.5}, "n is 2.5. It must be a whole number"),
        ({"n": True}, "n is True. It must be a whole number"),
        ({"randomized": "false"}, "It must be true or false"),
        ({"kind": "conformal"}, "real is 0.6. It must be the path of a file"),
        ({"kind": "conformal", "real": {"pth": "x"}}, "'real.pth' is no key. Did you mean 'path'"),
        ({"sweep": {"epsilon": [0.1, "x"]}}, "line 11: epsilon is 'x'"),
        ({"sweep": {"epsilon": [0.1, 0.95]}}, "at epsilon = 0.95: alpha . epsilon is 1.05"),
        ({"sweep": {"n": [10, 0]}}, "at n = 0: n must be a whole number, 1 or more"),
        ({"sweep": {"epsilon": 0.1}}, "must be a list"),
        ({"sweep": {"epsilon": []}}, "must be a list"),
        ({"sweep": {"n": [10, 1e1]}}, "the same value twice"),
        ({"sweep": {"alfa": [0.1]}}, "Did you mean 'alpha'"),
        ({"sweep": {"seed": [1, 2]}}, "seed cannot be swept"),
        ({"sweep": dict.fromkeys(("n", "n_synthetic", "p", "real"), [1] * 1000)}, "1,000,000,000,000 points"),
        ({"trials": 10**11, "keep_trials": True}, "over 64 GiB, the limit. Set keep_trials = false"),
        ({"trials": 10**9, "block_size": 10**9, "keep_trials": True}, "Lower block_size to 214,748,364"),
        ({"trials": 10**15}, "blocks, and the limit is 1,000,000"),
    ],
)
def test_a_bad_setting_is_named_with_its_place_and_mend(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        Plan(read_study_file(write_study(tmp_path, **changes))).record(tmp_path, 1, "cpu")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind = binomial", r"not valid TOML.*line 1.*kind = \"binomial\""),
        ("n = 1\nn = 2\n", "Give each key once"),
        ('real = "C:\\Users\\x.npz"\n', "forward slashes"),
        ("kind = \u201cbinomial\u201d\n", "straight quotes"),
        ("n =\u00a05\n", "no-break space"),
        ("", "kind is missing"),
        ("x = " + "[" * 9 + "]" * 9, "nested more than 5 deep"),
        ("x = " + "[" * 50_000 + "]" * 50_000, "nested more than 5 deep"),
        ("a." * 100_000 + "a = 1", "nested more than 5 deep"),
        ("#" * 300_000, "limit of 256 KiB"),
    ],
    ids=range(10),
)
def test_bad_text_is_refused(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=f"study.toml.*{message}"):
        read_study_file(tmp_path / "study.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_notepad_reads_the_same(tmp_path, encoding):
    path = write_study(tmp_path, title="Caf\u00e9", sweep={"n": [5, 6]})
    clean = read_study_file(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_study_file(path) == clean


def test_the_version_may_be_named_and_a_newer_one_is_refused_before_its_keys(tmp_path):
    assert read_study_file(write_study(tmp_path, version=1)) == read_study_file(write_study(tmp_path))
    with pytest.raises(ValueError, match=r"format version is 2\. Upgrade"):
        read_study_file(write_study(tmp_path, version=2, a_later_key=True))


HUGE = 10**10
GROUPS = {"kind": "permutation", "x": "cat", "y": "dog"}
TOO_LARGE = [
    ({"kind": "binomial", "real": 0.5, "synthetic": 0.5, "n": HUGE}, "n + n_synthetic is 10,000,000,030"),
    ({"kind": "conformal", "n_synthetic": HUGE, "replace": True}, "line 6: n_synthetic is 10,000,000,000"),
    ({"kind": "conformal", "n_test": 10**7 + 1, "replace": True}, "limit is 10,000,000. Lower n_test"),
    ({"kind": "conformal", "sweep": {"n": [5, HUGE]}}, "line 11: n is 10,000,000,000"),
    ({"kind": "conformal", "n": 10**5, "spi": True}, "n, with spi = true, is 100,000"),
    ({"kind": "risk", "n_synthetic": 10**8}, "Lower n_synthetic"),
    (GROUPS | {"permutations": HUGE}, "permutations is 10,000,000,000"),
    (GROUPS | {"permutations": 10**7, "n": 10**6}, "permutations * 2 * (n + n_synthetic) is"),
    ({"kind": "win_rate", "inner": 10**7}, "Lower inner"),
    ({"kind": "outlier", "batch_size": HUGE}, "Lower batch_size"),
    ({"kind": "outlier", "batch_size": 5, "k": HUGE}, "Lower k"),
    ({"kind": "outlier", "trials": 10**18}, "Lower trials"),
    ({"kind": "outlier", "trials": HUGE, "block_size": 1}, "trials / block_size"),
]


def test_every_size_is_refused_by_name_before_torch_or_an_input_is_loaded(tmp_path):
    files = [write_study(tmp_path, POOLS, name=f"{i}.toml", **x) for i, (x, _) in enumerate(TOO_LARGE)]
    program = """if True:
        import json, sys
        from gespi_torch.cli.main import main
        codes = []
        for file in sys.argv[1:]:
            try:
                main(["run", file, "--out", file + ".out"])
            except SystemExit as stop:
                codes.append(stop.code)
        print(json.dumps([codes, "torch" in sys.modules]))
    """
    done = subprocess.run([sys.executable, "-c", program, *files], capture_output=True, text=True)
    assert json.loads(done.stdout) == [[2] * len(files), False]
    for line, (_, message) in zip(done.stderr.splitlines(), TOO_LARGE, strict=True):
        assert message in line
