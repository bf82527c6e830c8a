"""The command line.

`parser` declares every command with its options, and loads nothing heavy, so that `rbocp --help` is quick.
`main` then imports the one module that has the command's name, and calls its `run(options)`.

No module here imports DOLFINx, MPI or Numba at its top. A saved model needs neither of the first two, PETSc
must see its options before it starts, and `problem_file.open_model` has a quicker way to start Numba. So the
commands use the package's public names, such as `rbocp.Problem`, which are loaded on first use.
"""
