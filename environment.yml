name: rbocp
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - mpi4py
  - c-compiler
  - numpy>=2
  - scipy>=1.13
  - numba>=0.60
  - threadpoolctl>=3.5
  - matplotlib-base
  - pyvista
  - meshio>=5.3.5,<5.4
  - h5py
  - ipywidgets
  - jupyterlab
  - nbclient
  - python-gmsh
  - pytest
  - pytest-xdist>=3.6
  - pip
  - pip:
      - --editable .
