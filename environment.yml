# From this checkout:  conda env create --file environment.yml && conda activate surfbayes
# conda-forge supplies CHOLMOD ready built; pip supplies the rest, as setup.cfg lists it.
name: surfbayes
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - scikit-sparse>=0.5,<0.6
  - pip
  - pip:
      - .[hcp]
