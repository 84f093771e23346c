# conda env create -f environment.yml   (from the top of a checkout)
name: deepbsde-pa
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - -e .[test]  # setup.py lists the dependencies
