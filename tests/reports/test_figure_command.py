"""surfbayes-figure, on maps of ours and of other programs."""

import os
import shutil

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from bids_app.cli.figure import main
from bids_app.formats.maps import gifti_bytes, surface_bytes
from bids_app.reports import plot
from bids_app.reports.group import write_group_report
from bids_app.reports.map_files import read_drawing
from bids_app.reports.other_maps import Choices
from tests.reports.pages import Page, cool, warm
from tests.reports.samples import edit_record
from tests.stored_results import WHOLE_BRAIN, group_record, hemisphere, store


@pytest.fixture(autouse=True)
def small_and_tidy(monkeypatch):
    monkeypatch.setattr(plot, "_PIXELS", 400)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # the command sets some variables


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    record = group_record(fields=["a b"], hemispheres=WHOLE_BRAIN, settings={"FWER": 0.05})
    store(folder, record, ["population", "prevalence"])
    return folder


def statmap(folder, statistic):
    return next(folder.rglob(f"*stat-{statistic}_*.nii"))


def pictures(path, views=None, **choices):
    drawing, brain = read_drawing(path, Choices(**choices))
    tiles = (tile for row in brain.rows(views) for tile in row)
    return drawing, {tile.label: drawing.picture(tile).astype(int) for tile in tiles}


def test_each_figure_of_a_report_has_a_command_that_draws_the_same(folder, monkeypatch):
    page, titles = Page(write_group_report(folder)), []
    monkeypatch.chdir(folder)
    monkeypatch.setattr(plot, "save", lambda drawing, rows, path: titles.append(drawing.title))
    assert [main(arguments) for arguments in page.commands] == [0] * page.tags.count("figure")
    shown = dict.fromkeys(image["alt"].rpartition(", ")[0] for image in page.images)
    assert [title.rpartition(": ")[2] for title in titles] == list(shown)


def test_a_png_has_print_size_and_a_vector_file_keeps_its_text(folder, tmp_path):
    for name in ("a.png", "a.svg", "a.PDF"):
        options = "--views", "dorsal", "--vmax", "3", "--title", "$5 & <b>", "--units", "BOLD"
        assert main([str(statmap(folder, "effect")), str(tmp_path / name), *options]) == 0
    with Image.open(tmp_path / "a.png") as image:
        assert image.width / image.info["dpi"][0] * 25.4 == pytest.approx(180, abs=0.2)
    text = (tmp_path / "a.svg").read_text()
    for words in (
        "$5 &amp; &lt;b&gt;",
        "Left dorsal",
        "BOLD",
        "active at 0%",
        "3",
    ):
        assert f">{words}</text>" in text
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")


def test_a_threshold_hides_smaller_effects_and_chooses_the_outline(folder):
    def sizes(**choices):
        drawing, drawn = pictures(statmap(folder, "effect"), ["lateral"], **choices)
        return drawing.outline_name, warm(drawn["Left lateral"]).sum(), drawing.outlined["L"].sum()

    whole, high = sizes(), sizes(threshold=1.2)
    assert (whole[0], high[0]) == ("active at 0%", "active at 1%")
    assert whole[1] > 2 * high[1] > 0
    assert whole[2] > high[2] > 0


def test_the_region_that_passed_is_outlined_around_what_is_active(folder):
    _, drawn = pictures(statmap(folder, "active"), ["lateral"], map="above 1")
    picture = drawn["Left lateral"]
    line, active = (np.nonzero(own)[1] for own in (picture.sum(axis=2) == 0, warm(picture)))
    assert line.min() < active.min() - 5 < active.max() + 5 < line.max()


@pytest.mark.parametrize(
    "names", [("lh.map.func.gii", "rh.map.func.gii"), ("a.L.x.gii", "a.R.x.gii")]
)
def test_other_programs_gifti_files_are_paired_and_drawn_on_their_template(tmp_path, names):
    for name, hemi, sign in zip(names, "LR", (1, -1), strict=True):
        maps = np.array([np.zeros(10_242), np.full(10_242, sign)])
        (tmp_path / name).write_bytes(gifti_bytes(maps, ["first", "second"], hemi))
    _, drawn = pictures(tmp_path / names[1], ["lateral"], map="2")
    assert warm(drawn["Left lateral"]).any() and not cool(drawn["Left lateral"]).any()
    assert cool(drawn["Right lateral"]).any()


def test_a_cifti_file_away_from_its_record_needs_its_surfaces(folder, tmp_path, capsys):
    path = shutil.copy(statmap(folder, "effect"), tmp_path / "map.dscalar.nii")
    assert main([str(path), str(tmp_path / "a.png")]) == 66
    assert "--surface" in capsys.readouterr().err
    surfaces = [tmp_path / f"{hemi}.surf.gii" for hemi in "RL"]
    for surface, hemi in zip(surfaces, "RL", strict=True):
        surface.write_bytes(surface_bytes(hemisphere(hemi), hemi))
    _, drawn = pictures(path, surfaces=surfaces)
    assert warm(drawn["Left lateral"]).any() and not warm(drawn["Right lateral"]).any()
    assert warm(drawn["z = 2"]).any()


@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("code", ["mni", "scanner"])
def test_a_volume_is_cut_through_its_peak_with_left_on_the_left(tmp_path, flip, code):
    affine = np.diag([4.0 * flip, 4, 4, 1])
    affine[:3, 3] = -80 * flip, -108, -60
    points = nib.affines.apply_affine(affine, np.moveaxis(np.indices((41, 48, 36)), 0, -1))
    values = 0.01 + 5 * np.exp(-np.sum((points - [-40, -20, 48]) ** 2, axis=-1) / 200)
    image = nib.Nifti1Image(values.astype(np.float32), affine)
    image.set_sform(affine, code)
    image.to_filename(tmp_path / "map.nii.gz")
    _, drawn = pictures(tmp_path / "map.nii.gz")
    columns = np.nonzero(warm(drawn["z = 48"]))[1] / drawn["z = 48"].shape[1]
    assert 0.2 < columns.mean() < 0.35
    greys = np.unique(drawn["z = 48"][np.ptp(drawn["z = 48"], axis=2) == 0])
    assert (len(greys) > 20) == (code == "mni")  # the template lies beneath it


def test_a_whole_brain_volume_of_ours_has_the_scale_and_the_outline_of_its_analysis(tmp_path):
    record = store(tmp_path, group_record(fields=["a"], hemispheres="L"), ["population"])
    effect, paths = np.full((20, 20, 20), 0.01, np.float32), {}
    effect[3:7, 8:12, 14:16] = 1.5
    active = np.stack([effect > 1] * 3, axis=-1).astype(np.float32)
    for statistic, values in (("effect", effect), ("active", active)):
        paths[statistic] = record.with_name(f"a_space-T1w_stat-{statistic}_statmap.nii.gz")
        nib.Nifti1Image(values, np.eye(4)).to_filename(paths[statistic])

    def list_volumes(stored):
        stored["Settings"]["NIfTI"] = True
        stored["Maps"][0]["Volumes"] = [path.name for path in paths.values()]

    edit_record(record, list_volumes)
    drawing, drawn = pictures(paths["effect"])
    assert (drawing.bar.units, drawing.bar.scale.high) == ("percent signal change", 2)
    assert drawing.outlined["subcortex"].sum() == 32
    assert warm(drawn["z = 14"]).mean() == pytest.approx(16 / 400, abs=0.015)
    drawing, drawn = pictures(paths["active"])
    assert [text for _, text in drawing.legend] == ["above 0%", "above 0.5%", "above 1%"]
    assert warm(drawn["z = 14"]).any()


@pytest.mark.parametrize(
    ("statistic", "words", "code", "phrase"),
    [
        ("effect", ["a.jpg"], 64, ".png, .pdf or .svg"),
        ("effect", ["a.png", "--views", "top"], 64, "dorsal"),
        ("effect", ["a.png", "--vmax", "nan"], 64, "not a number"),
        ("effect", ["a.png", "--vmax", "1", "--threshold", "2"], 64, "must be above 2"),
        ("active", ["a.png", "--map", "7"], 64, "above 0.5"),
        ("active", ["a.png", "--threshold", "3"], 64, "above 1%"),
        ("active", ["a.png", "--vmax", "3"], 64, "no colour bar"),
        (None, ["a.png"], 66, "does not exist"),
    ],
)
def test_a_wrong_request_is_explained_and_writes_nothing(
    folder, tmp_path, monkeypatch, capsys, statistic, words, code, phrase
):
    monkeypatch.chdir(tmp_path)
    assert main([str(statmap(folder, statistic) if statistic else "absent.nii"), *words]) == code
    assert phrase in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
