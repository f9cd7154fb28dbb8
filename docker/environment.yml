# conda env create -f docker/environment.yml && conda activate dolfinx_el && pip install .
name: dolfinx_el
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - libblas=*=*openblas  # with BLIS, MUMPS is three times as slow
  - c-compiler
  - numpy>=2
  - scipy>=1.14
  - meshio>=5.3.5
  - h5py
  - matplotlib-base>=3.8
  - tqdm
  - jupyterlab
  - jupytext
  - pip
