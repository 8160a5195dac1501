"""The maps as Connectome Workbench reads them."""

import re
import shutil
import subprocess
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest

from bids_app.derivatives.results import read_result
from tests.stored_results import WHOLE_BRAIN, hemisphere, make_record, store
from tests.workbench import wb

pytestmark = pytest.mark.skipif(not shutil.which("wb_command"), reason="needs wb_command")


@pytest.fixture(scope="module", params=["LR", WHOLE_BRAIN], ids=["gifti", "cifti"])
def result(request, tmp_path_factory):
    settings = {"FWER": 0.02, "Thresholds": [0.0, 1.0, 5.0]}
    record = make_record(fields=["a"], hemispheres=request.param, settings=settings)
    return read_result(store(tmp_path_factory.mktemp("workbench"), record))


def map_file(result, statistic, hemi="L"):
    return result.file(result.maps[0].files[statistic][hemi])


def as_workbench_reads_it(path, folder):
    """The last map's palette, after Workbench has parsed it and written it out in full."""
    copy = folder / path.name
    if path.suffix == ".gii":
        shutil.copy(path, copy)
        wb("-metric-palette", copy, "MODE_USER_SCALE")
        meta = nib.load(copy).darrays[-1].meta
    else:
        wb("-cifti-palette", path, "MODE_USER_SCALE", copy)
        meta = nib.load(copy).header.get_axis(0).meta[-1]
    settings = {one.tag: one.text for one in ElementTree.fromstring(meta["PaletteColorMapping"])}
    assert "AutoScalePercentageValues" in settings  # which only Workbench writes
    return settings


def numbers(text):
    return [float(word) for word in text.split()]


def test_an_effect_opens_on_one_symmetric_scale_in_both_hemispheres(result, tmp_path):
    for hemi in "LR":
        palette = as_workbench_reads_it(map_file(result, "effect", hemi), tmp_path)
        low, _, _, high = numbers(palette["UserScaleValues"])
        assert -low == high
        assert 1 < high <= 2


def test_a_p_map_shows_only_what_passes_and_an_active_map_hides_its_zeros(result, tmp_path):
    p = as_workbench_reads_it(map_file(result, "fwer"), tmp_path)
    assert numbers(p["ThresholdNormalValues"]) == [0, 0.02]
    assert p["ThresholdType"] == "THRESHOLD_TYPE_NORMAL"
    assert p["ThresholdTest"] == "THRESHOLD_TEST_SHOW_INSIDE"
    active = as_workbench_reads_it(map_file(result, "active"), tmp_path)
    assert (active["PaletteName"], active["DisplayZeroData"]) == ("red-yellow", "false")


def test_the_spec_file_holds_every_map_and_the_surfaces_that_they_lie_on(result, tmp_path):
    spec = result.file(result.names.file("wb.spec"))
    wb("-zip-spec-file", spec, "all", tmp_path / "all.zip")
    with zipfile.ZipFile(tmp_path / "all.zip") as archive:
        names = {Path(name).name for name in archive.namelist()}
    assert {path.name for path in result.map_files} < names <= set(result.record.files)
    for kind, word in (("midthickness", "Anatomical"), ("inflated", "Inflated")):
        surface = result.file(result.names.file(f"{kind}.surf.gii", structure="R"))
        assert surface.name in names
        described = wb("-file-information", surface)
        assert re.search(r"Structure:\s+CortexRight", described)
        assert re.search(rf"Surface Type \(Primary\):\s+{word}", described)
        points = nib.load(surface).agg_data("pointset")
        np.testing.assert_allclose(points, hemisphere("R").vertices, atol=0.01)


def test_the_manual_s_commands_count_an_active_map_despite_nan(result, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "outputs.md").read_text(encoding="utf-8")
    is_cifti = result.record.format == "cifti"
    commands = re.findall(rf"^wb_command -{'cifti' if is_cifti else 'metric'}-.*", manual, re.M)
    active = shutil.copy(
        map_file(result, "active"), tmp_path / f"ACTIVE.{'dscalar.nii' if is_cifti else 'func.gii'}"
    )
    image = nib.load(active)
    values = image.get_fdata() if is_cifti else np.array(image.agg_data())
    done = subprocess.run(
        " && ".join(commands), shell=True, cwd=tmp_path, check=True, capture_output=True, text=True
    )
    assert np.isnan(values).any()
    assert numbers("\n".join(done.stdout.splitlines()[-3:])) == list(np.nansum(values, axis=1))
    assert np.nansum(values[0]) > np.nansum(values[2]) == 0
