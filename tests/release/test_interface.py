"""A program written against a release keeps working."""

import pytest

import bids_app
from tests.commands import succeed
from tests.release import describe
from tests.release.study import OPTIONS, python_objects, write_inputs


def test_every_flag_takes_what_it_took(pinned):
    now = describe.flags()
    for flag, then in pinned["flags"].items():
        assert (now[flag]["dest"], now[flag]["nargs"]) == (then["dest"], then["nargs"]), flag
        assert set(then["choices"]) <= set(now[flag]["choices"]), flag


def test_every_python_call_still_fits_its_signature(pinned):
    for kind, value in (python_objects() | {"bids_app": bids_app}).items():
        now = describe.members(value)
        for name, then in pinned["python"][kind].items():
            if then is None:
                assert now[name] is None, f"{kind}.{name}"
            else:
                for old, new in zip(then, now[name], strict=False):
                    assert new[:2] == old[:2] and old[2] in ("required", new[2]), f"{kind}.{name}"
                assert len(now[name]) >= len(then), f"{kind}.{name}"
                assert all(default != "required" for *_, default in now[name][len(then) :])


def test_the_hyperparameter_table_keeps_its_columns(pinned):
    assert list(python_objects()["fit"].hyperparameters) == pinned["hyperparameters"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    for level in ("participant", "group"):
        succeed(write_inputs(folder / "bids"), folder / "out", level, *OPTIONS, reports=True)
    return describe.outputs(folder / "out")


def test_every_output_keeps_its_name(pinned, written):
    assert set(pinned["outputs"]) <= set(written)


def test_every_sidecar_and_record_keeps_its_keys(pinned, written):
    for name, number in pinned["outputs"].items():
        if name.endswith(".json"):
            assert not set(pinned["contents"][number]) - set(written[name]), name


def test_every_table_keeps_its_columns_in_order(pinned, written):
    for name, number in pinned["outputs"].items():
        if name.endswith(".tsv"):
            columns = pinned["contents"][number]
            assert written[name][: len(columns)] == columns, name
