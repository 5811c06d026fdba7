# What the jobs need. `snakemake --sdm conda` builds this environment and runs them in it.
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - defusedxml>=0.7
  - h5py>=3.11
  - matplotlib-base>=3.9
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pyproj>=3.6
  - scipy>=1.13
  - tqdm>=4.66
  # PROJ accepts any SQLite, but an old one overwrites the library that Python needs.
  - sqlite>=3.40
