# conda env create --file environment.yml
# conda activate noncoplanar
# pip install --no-deps --editable .
name: noncoplanar
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - defusedxml>=0.7
  - h5py>=3.11
  - hypothesis>=6.100
  - matplotlib>=3.9
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - psutil>=5.9
  - pydantic>=2.11
  - pygments>=2.15
  - pyproj>=3.6
  - pytest>=8
  - pytest-timeout>=2.3
  - pytest-xdist>=3.5
  - pyyaml>=6.0
  - scipy>=1.13
  - tqdm>=4.66
  # PROJ accepts any SQLite, but an old one overwrites the library that Python needs.
  - sqlite>=3.40
  # conda-forge does not have Snakemake.
  - pip:
      - snakemake>=9.27
