import json
import shlex

from bids_app.cli.parser import build_parser
from scripts.write_descriptor import DESCRIPTOR, describe
from tests import study
from tests.shipping.shell import AWKWARD, run


def bosh(folder, *words, **invocation):
    (folder / "invocation.json").write_text(json.dumps(invocation))
    done = run("bosh", *words, cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_descriptor_is_in_step_with_the_parser():
    assert json.loads(DESCRIPTOR.read_text()) == describe(), "run scripts/write_descriptor.py"


def test_the_descriptor_is_valid_and_has_the_inputs_of_a_bids_app(tmp_path):
    assert bosh(tmp_path, "validate", DESCRIPTOR).strip() == "OK"
    required = {"InputDataset", "OutputLocation", "AnalysisLevel", "Help", "ToolVersion"}
    assert required <= {one["id"] for one in json.loads(DESCRIPTOR.read_text())["inputs"]}


def test_labels_are_taken_under_the_reserved_ids_and_the_older_ones(tmp_path):
    required = {"InputDataset": ["in"], "OutputLocation": "out", "AnalysisLevel": "participant"}
    command = ("exec", "simulate", DESCRIPTOR, "-i", "invocation.json")
    labels = [["01", "02"], ["pre"], ["motor"], ["1"]]
    for ids in (
        ("SubjectLabel", "SessionLabel", "TaskLabel", "RunIndex"),
        ("Participants", "Sessions", "Tasks", "Runs"),
    ):
        text = bosh(tmp_path, *command, **required, **dict(zip(ids, labels, strict=True)))
        args = build_parser().parse_args(shlex.split(text.split("Generated Command:")[1])[1:])
        found = [args.participant_label, args.session_label, args.task_label, args.run_label]
        assert found == labels


def test_every_input_reaches_the_parser_as_it_was_given(tmp_path):
    given = {
        "Contrast": [f"a={AWKWARD}", "b=-x"],
        "GroupContrast": ["c=age", "d=-age"],
        "GroupFormula": "-1+group",
        "Confounds": ["--dry-run", "a_comp_cor_*"],
        "Threshold": [-0.5, 1e-05],
        "FContrast": ["e=a; b", "f=-a;c"],
        "GroupFContrast": ["g=a; b"],
        "HrfShift": "auto",
        "Denoise": "auto",
        "Conjunction": ["h=a; b"],
        "Roi": ["i=sphere(-38, -22, 56, 8) + L_4"],
        "Localizer": ["i=faces:a - b"],
    }
    invocation = {}
    for one in describe()["inputs"]:
        example = {"Flag": True, "Number": 2, "String": "x", "File": "x"}[one["type"]]
        example = one.get("value-choices", [example])[-1]
        count = one.get("max-list-entries", 2)
        invocation[one["id"]] = [example] * count if one.get("list") else example
    invocation |= given | {"Help": False, "ToolVersion": False}
    text = bosh(tmp_path, "exec", "simulate", DESCRIPTOR, "-i", "invocation.json", **invocation)
    name, *words = shlex.split(text.split("Generated Command:")[1])
    args = build_parser().parse_args(words)
    assert name == "surfbayes"
    assert not [key for key, value in vars(args).items() if value is None or value is False]
    assert args.contrast == [("a", AWKWARD), ("b", "-x")]
    assert (args.f_contrast, args.hrf_shift) == ([("e", "a; b"), ("f", "-a;c")], "auto")
    assert (args.group_formula, args.paired) == ("-1+group", ["x", "x"])
    assert (args.confounds, args.threshold) == (given["Confounds"], given["Threshold"])


def test_a_command_that_boutiques_generates_finds_the_activation(tmp_path):
    study.write_study(tmp_path / "my study")
    bosh(
        tmp_path,
        *("exec", "launch", DESCRIPTOR, "invocation.json", "--no-container"),
        "--skip-data-collection",
        InputDataset=["my study"],
        OutputLocation="my maps",
        AnalysisLevel="subject",
        SubjectLabel=["01"],
        Contrast=["left=left hand - right hand", "right=right hand - left hand"],
        Draws=100,
        Nprocs=1,
    )
    for contrast, expected in (("left", [1, 0]), ("right", [0, 1])):
        active = study.values(tmp_path / "my maps", f"contrast-{contrast}_stat-active")
        assert list(active[0, [study.TOP, study.BOTTOM]]) == expected
