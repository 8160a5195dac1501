"""What a user of nilearn would write for one participant's volumes.

python -m benchmarks.nilearn_volumes STUDY OUTPUT_DIR CORES
"""

import sys
from pathlib import Path

import nibabel as nib
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel


def main():
    study, output_dir, cores = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
    ends = "bold.nii.gz", "events.tsv", "timeseries.tsv"
    images, events, confounds = (sorted(study.rglob(f"*{end}")) for end in ends)
    events = [pd.read_table(path)[["onset", "duration", "trial_type"]] for path in events]
    confounds = [pd.read_table(path).fillna(0) for path in confounds]
    tr = float(nib.load(images[0]).header.get_zooms()[3])
    model = FirstLevelModel(tr, hrf_model="spm", high_pass=1 / 128, smoothing_fwhm=6, n_jobs=cores)
    model.fit(images, events, confounds)
    output_dir.mkdir()
    for name in events[0]["trial_type"].unique():
        weights = [(design.columns == name).astype(float) for design in model.design_matrices_]
        maps = model.compute_contrast(weights, output_type="all")
        for statistic in ("effect_size", "effect_variance", "z_score"):
            maps[statistic].to_filename(output_dir / f"{name}_{statistic}.nii.gz")


if __name__ == "__main__":
    main()
