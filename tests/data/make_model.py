"""Write the current format's file and its numbers. Once a format is released, its file stays as it is."""

import json
import sys
from pathlib import Path

folder = Path(__file__).parent
sys.path.insert(0, str(folder.parent / "support"))

from model_cases import sheet  # noqa: E402
from model_numbers import numbers  # noqa: E402

import rbocp  # noqa: E402
from rbocp.model.container import VERSION  # noqa: E402

problem = sheet()
path = folder / f"model_v{VERSION}.npz"
path.unlink(missing_ok=True)
model = rbocp.greedy(
    problem, problem.parameters.grid(3), tolerances={"lift": 1e-7}, max_iterations=3, checkpoint=path
)
path.with_suffix(".json").write_text(json.dumps(numbers(model), indent=1) + "\n")
