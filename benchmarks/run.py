"""Measure rbocp's speed and size, each figure as a ratio within one run. Run nothing else meanwhile.

./run python benchmarks/run.py                  everything
./run python benchmarks/run.py examples ranks   some parts
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

TIME_LIMIT = 3600


def measure(*arguments: object, ranks: int = 1, **variables: str) -> dict[str, Any]:
    """Run one function of measurements.py in a process of its own, on one thread per rank.

    `variables` join its environment.
    """
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [sys.executable, str(Path(__file__).with_name("measurements.py")), *map(str, arguments)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    environment = os.environ | threads | variables | {"MPIEXEC_TIMEOUT": str(TIME_LIMIT)}
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, check=True, timeout=TIME_LIMIT + 10
    )
    return json.loads(done.stdout.splitlines()[-1])


def report(what: str, time: float, remark: str = "") -> None:
    """Print one line of results."""
    shown = f"{1e3 * time:.3g} ms" if time < 1 else f"{time:.3g} s"
    print(f"  {what:<44}{shown:>10}   {remark}", flush=True)


def examples() -> None:
    """Report the paper's two examples, against plain DOLFINx and against our own full solve."""
    for name, iterations in (("thermal_block", 12), ("graetz_flow", 30)):
        t = measure("example", name)
        report(f"{name}: plain DOLFINx", t["baseline"])
        labels = {"full": "full solve", "reduced": f"reduced solve, {iterations} iterations"}
        for key, label in (labels | {"certified": "with `residual`", "tight": "with `tight`"}).items():
            remark = f"{t['baseline'] / t[key]:.1f} times faster; {t['full'] / t[key]:.2f} than ours"
            report(f"  {label}", t[key], remark)


def certificates() -> None:
    """Report what each certificate costs in full solves, alone and in a batch."""
    for arguments in (("thermal_block",), ("graetz_flow",), ("thermal_block", 500)):
        t = measure("certificates", *arguments)
        report(f"{', n = '.join(map(str, arguments))}: full solve", t["full"])
        for kind in ("residual", "sketch", "tight", "tol"):
            report(f"  {kind}", t[kind] * t["full"], f"{t[kind]:.3f}; in a batch {t[f'{kind} together']:.3f}")


def greedy() -> None:
    """Report what greedies cost in full solves."""
    for arguments in (
        *(("greedy", name) for name in ("thermal_block", "graetz_flow", "nine_blocks")),
        ("sketched_greedy",),
    ):
        t = measure(*arguments)
        report(
            f"{arguments[-1]}, {t['iterations']} iterations",
            t["time"],
            f"{t['time'] / t['full']:.0f} full solves",
        )


def blocks() -> None:
    """Report the reduced solve on a large basis."""
    for n in (96, 300):
        t = measure("blocks", n)
        report(f"nine_blocks, n = {n}: full solve", t["full"])
        report(
            f"  reduced solve, dimension {t['dimension']}",
            t["reduced"],
            f"{t['full'] / t['reduced']:.1f} times faster",
        )


def growth() -> None:
    """Report how the reduced solve grows with the mesh."""
    t = measure("growth")
    report("reduced solve, n = 92", t["small"])
    report("reduced solve, n = 920", t["large"], f"{t['large'] / t['small']:.1f} times as long")
    report("with `residual`, n = 920", t["certified"])
    report("with `sketch`, n = 92", t["small sketched"])
    remark = f"{t['sketched'] / t['small sketched']:.1f} times as long; "
    remark += f"{t['certified'] / t['sketched']:.1f} times faster than `residual`"
    report("with `sketch`, n = 920", t["sketched"], remark)
    remark = f"{t['least']:.2f} to {t['most']:.2f} times `residual`; {t['within 4']:.1%} within 4"
    report("its first use", t["first use"], remark)
    report("full solve, n = 920", t["full"], f"{t['full'] / t['large']:.0f} reduced solves")


def basis() -> None:
    """Report how the reduced solve grows with the basis."""
    t = measure("basis")
    full = t.pop("full")
    report("Graetz full solve", full)
    for dimension, time in t.items():
        report(f"reduced solve, dimension {dimension}", time, f"{full / time:.1f} times faster")


def ranks() -> None:
    """Report what a second rank gains."""
    t = measure("sweep", ranks=2)
    report("Graetz sweep, 1 rank", t["alone"])
    report("Graetz sweep, 2 ranks", t["shared"], f"{t['alone'] / t['shared']:.2f} times faster")
    for name, t in measure("full_solves", ranks=2).items():
        report(f"{name}, 1 rank", t["alone"])
        report("  2 ranks", t["together"], f"{t['alone'] / t['together']:.2f} times faster")


def node() -> None:
    """Report time and memory of whole builds on several ranks. One and two ranks take turns."""
    cases = {(2, 500, 1e-6, 100): 3, (2, 500, 1e-6, 1000): 1, (3, 50, 1e-4, 100): 1}
    for arguments, rounds in cases.items():
        for _ in range(rounds):
            one, two = (measure("build", *arguments, ranks=ranks) for ranks in (1, 2))
            name = f"{arguments[0]}D, {one['unknowns']:,} unknowns, {arguments[3]} points"
            report(f"{name}, 1 rank", one["time"], f"{one['stated']:.1f} s to state the problem")
            remark = f"{two['stated']:.1f} s; {one['time'] / two['time']:.2f} times faster"
            report("  2 ranks", two["time"], remark)
            if rounds > 1:  # The cores share the memory's bandwidth, so this is the most that two can gain.
                with ThreadPoolExecutor() as pool:
                    both = [pool.submit(measure, "build", *arguments) for _ in range(2)]
                time = max(each.result()["time"] for each in both)
                report("  two serial builds at once", time, f"{2 * one['time'] / time:.2f} times faster")
        if arguments[3] == 100:
            _memory_by_ranks(arguments)


def _memory_by_ranks(arguments: tuple[object, ...]) -> None:
    """Report the peak memory of a build on 1, 2 and 4 ranks."""
    used = {
        ranks: measure("build", *arguments, "watched", ranks=ranks, MPIR_CVAR_ENABLE_HEAVY_YIELD="1")
        for ranks in (1, 2, 4)
    }
    for ranks, t in used.items():
        ratio = t["memory"] / used[1]["memory"]
        print(f"  memory on {ranks} rank(s): {t['memory'] / 1e9:.2f} GB, {ratio:.2f} times", flush=True)


def size() -> None:
    """Report time and memory of large builds on one rank."""
    for dimension, tol, sizes in ((2, 1e-6, (318, 1002)), (3, 1e-4, (48, 102))):
        first = None
        for n in sizes:
            t = measure("size", dimension, n, tol)
            first = first or t
            remark = (
                f"{t['time'] / first['time']:.1f} times the first; {t['memory'] / 1e9:.2f} GB, "
                f"{t['memory'] / first['memory']:.1f} times; {t['iterations']} iterations"
            )
            report(f"{dimension}D, {t['unknowns']:,} unknowns, to {tol:g}", t["time"], remark)
            labels = {"stated": "stating it", "full": "full solve", "reduced": "reduced solve"}
            for key, label in (
                labels | {"certified": "with `residual`", "proven": "with tol proven"}
            ).items():
                report(f"  {label}", t[key])


def iterative() -> None:
    """Report small α on the iterative path, and the certificates of a loaded 3D model."""
    for dimension, n in ((2, 300), (3, 48)):
        t = measure("small_alpha", dimension, n, PETSC_OPTIONS="-rbocp_pc_type gamg")
        report(f"{dimension}D, n = {n}: alpha = 1e-2", t["0.01"])
        report("  alpha = 1e-8", t["1e-08"], f"{t['1e-08'] / t['0.01']:.1f} times as long")
    t = measure("loaded", 64)
    report("3D, n = 64: full solve", t["full"])
    for name in ("built", "PyAMG", "Jacobi"):
        report(f"  with `residual`, {name}", t[name], f"{t['full'] / t[name]:.1f} times faster")


def sweeps() -> None:
    """Report what a sweep gains over a loop, and from a second core."""
    for name, bound, rows in (
        ("thermal_block", "none", 1000),
        ("thermal_block", "none", 20_000),
        ("thermal_block", "residual", 5000),
        ("thermal_block", "tight", 400),
        ("graetz_flow", "none", 5000),
        ("nine_blocks", "none", 500),
    ):
        t = measure("sweeps", name, bound, rows)
        remark = (
            f"{t['gain']:.1f} times faster than a loop ({1e3 * t['loop']:.3g} ms); two cores {t['cores']:.2f}"
        )
        report(f"{name}, {bound}, {rows:,} rows, per row", t["one"], remark)
    for bound in ("none", "residual"):
        t = measure("million", bound)
        report(f"a million rows, {bound}, all cores", t["time"], f"{t['memory'] / 1e6:.0f} MB more")


def gradients() -> None:
    """Report what the gradient adds to a solve."""
    for name in ("thermal_block", "graetz_flow", "nine_blocks", "bounds", "sparsity", "ball", "loads"):
        t = measure("gradients", name)
        print(f"  {name:<20}full {t['full']:.2f}, reduced {t['reduced']:.2f}", flush=True)


def vectors() -> None:
    """Report the problems with a vector-valued state, against plain DOLFINx and against our full solve."""
    for name, n in (("bracket", 3), ("two_species", 48)):
        t = measure("vector", name, n)
        report(f"{name}, {t['unknowns']:,} unknowns: plain DOLFINx", t["baseline"])
        report("  full solve", t["full"], f"{t['baseline'] / t['full']:.1f} times faster")
        report("  greedy", t["build"], t["message"])
        for key, label in (("reduced", "reduced solve"), ("certified", "with `residual`")):
            report(f"  {label}", t[key], f"{t['full'] / t[key]:.1f} times faster than our full solve")


def interpolation() -> None:
    """Report the problems that do not separate."""
    for rule in ("bundled", "default"):
        with tempfile.TemporaryDirectory() as folder:
            t = measure("stating", rule, XDG_CACHE_HOME=folder)
        report(f"lognormal, {rule} rule: stating, cold cache", t["stated"])
        report("  full solve", t["full"], f"{t['full'] / t['separable']:.2f} times a separable one")
    for name in ("moving_source", "lognormal", "supg"):
        for n in (44, 176):
            t = measure("interpolated", name, n)
            report(f"{name}, {t['unknowns']:,} unknowns: greedy", t["build"], t["message"])
            report("  full solve", t["full"])
            remark = f"{t['full'] / t['reduced']:.1f} times faster; {t['kinks']:.0f} segments of kinks"
            report("  reduced solve", t["reduced"], remark)
            report("  with `residual`", t["certified"], f"{t['full'] / t['certified']:.1f} times faster")


def adaptive() -> None:
    """Report the greedy with no training set."""
    for name in ("nine_blocks", "25_blocks"):
        t = measure("adaptive", name)
        remark = (
            f"{t['time'] / t['full']:.0f} full solves, stopped on {t['reason']}; "
            f"{t['above']} of 1,000 new points above 1e-3, at most {t['largest']:.2e}"
        )
        report(f"{name}, {t['iterations']} iterations", t["time"], remark)


def commands() -> None:
    """Report the command line's overhead."""
    t = measure("commands")
    report("import numba, scipy.sparse.linalg", t["imports"])
    report("rbocp solve", t["solve"], f"{t['solve'] / t['imports']:.2f} times as long")
    report("table of 10,000 rows, n = 16", t["rows10000"])
    report("table of 100,000 rows", t["rows100000"], f"{t['rows100000'] / t['rows10000']:.1f} times as long")


def main() -> None:
    """Run the parts that the command line names."""
    parts = {
        part.__name__: part
        for part in (
            examples,
            certificates,
            greedy,
            growth,
            basis,
            blocks,
            ranks,
            node,
            size,
            iterative,
            sweeps,
            gradients,
            vectors,
            interpolation,
            adaptive,
            commands,
        )
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in chosen:
        print(name, flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
