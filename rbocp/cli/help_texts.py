"""What `--help` says of the program and of each command. The options' own lines are in `parser`."""

# Each text has a line that sums it up, perhaps more paragraphs, and last the examples.
HELP = {
    "rbocp": """\
Certified reduced basis models for elliptic optimal control with control constraints.

examples:
  rbocp reproduce thermal_block
  mpirun -n 4 rbocp reduce thermal_block --set n=200 --tol 1e-6 -o block.npz
  rbocp solve block.npz --mu conductivity=1.7
  rbocp solve --help
""",
    "reproduce": """\
Run an experiment of Ali and Hinze, and write its table and figures.

It runs the paper's greedy on the paper's training set. For each iteration it then prints the largest
relative control error on the paper's test set, beside the largest value of the paper's bound.

examples:
  rbocp reproduce thermal_block
  mpirun -n 2 rbocp reproduce graetz_flow -o graetz
  rbocp reproduce thermal_block --set n=20 --max-iterations 5
""",
    "reduce": """\
Build a certified reduced model and save it.

The greedy saves MODEL after each iteration. The same command resumes an interrupted run, on any
number of ranks, and a lower --tol takes a finished model further.

examples:
  rbocp reduce thermal_block --tol 1e-6 -o block.npz
  rbocp reduce thermal_block --tolerances state=1e-4 cost=1e-9 -o block.npz
  rbocp reduce nine_blocks --adaptive --tol 1e-3 -o blocks.npz
  mpirun -n 4 rbocp reduce graetz_flow --set nx=400 --set ny=200 --grid 30x20 -o graetz.npz
  rbocp reduce my_problem.py --random 5000 -o mine.npz -ksp_type cg -pc_type gamg
""",
    "solve": """\
Solve and certify at one parameter value, or at many.

A saved MODEL needs no DOLFINx, and its rows are shared out over all cores or ranks. A PROBLEM gets
a full solve, which has no certificate.

examples:
  rbocp solve block.npz --mu conductivity=1.7
  rbocp solve block.npz --mu conductivity=1.7 --bound tight --json --vtu block.vtu
  rbocp solve graetz.npz --table cases.csv > results.csv
  rbocp solve graetz.npz --random 100000 --bound none --gradient -o samples.csv
  mpirun -n 4 rbocp solve graetz_flow --set nx=400 --mu peclet=11 length=1.15
""",
    "validate": """\
Compare a model and its bounds with full solves.

Per iteration it prints the largest relative control error on the test set, the largest bound on it,
and the range of bound/error. The exit status is 3 if any bound is violated.

examples:
  rbocp validate thermal_block block.npz
  mpirun -n 4 rbocp validate graetz_flow graetz.npz --random 200 --bound tight -o checks
""",
    "info": """\
Describe a saved model and how it was built, or a problem.

examples:
  rbocp info block.npz
  rbocp info block.npz --json
  rbocp info graetz_flow --set nx=400
""",
    "plot": """\
Draw a solution, the domain, or how a model was built, as PNG files.

Without --only it draws every picture that applies, except the response over the parameters.
Without --mu it takes the reference parameter. Of a vector-valued state it draws the magnitude.

examples:
  rbocp plot block.npz
  rbocp plot graetz.npz --mu peclet=18 length=1.2 --only control state -o pictures
  rbocp plot graetz.npz --only response --over peclet --bound tight
  rbocp plot bracket --only state --component 2 --deform
  rbocp plot my_problem.py --only domain
""",
}
