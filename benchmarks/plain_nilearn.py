"""What a user of nilearn would write for the participant of benchmarks.hcp_study.

python -m benchmarks.plain_nilearn STUDY OUTPUT_DIR CORES {ar1,ar6}
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, mean_scaling, run_glm


def main():
    study, output_dir, cores = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
    files = (sorted(study.rglob(f"*{end}")) for end in ("bold*.nii", "events.tsv", "series.tsv"))
    totals = {}
    for bold, events_file, confounds in zip(*files, strict=True):
        image, events = nib.load(bold), pd.read_table(events_file)
        times, models = image.header.get_axis(0).time, image.header.get_axis(1)
        series = mean_scaling(image.get_fdata(dtype=np.float32))[0]
        design = make_first_level_design_matrix(
            times, events, "spm", high_pass=1 / 128, add_regs=pd.read_table(confounds)
        )
        fit = run_glm(series, design.to_numpy(), sys.argv[4], n_jobs=cores, random_state=0)
        for name in events.trial_type.unique():
            contrast = compute_contrast(*fit, (design.columns == name).astype(float))
            totals[name] = totals[name] + contrast if name in totals else contrast
    output_dir.mkdir()
    axes = (nib.cifti2.ScalarAxis(["effect", "variance", "z"]), models)
    for name, total in totals.items():
        maps = np.vstack([total.effect_size(), total.effect_variance(), total.z_score()])
        nib.Cifti2Image(maps.astype(np.float32), axes).to_filename(
            output_dir / f"{name}.dscalar.nii"
        )


if __name__ == "__main__":
    main()
