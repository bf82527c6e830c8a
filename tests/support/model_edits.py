"""Seeded edits of a model file. As a script, it uses many edited files whose checksums are right."""

import copy
import json
import sys
import warnings

import numpy as np
from places import DATA

import rbocp
from rbocp.model import container

SAMPLE = DATA / "model_v1.npz"
WITH_OUTPUTS = DATA / "model_v2.npz"
WITH_RESTS = DATA / "model_v3.npz"
WITH_VECTORS = DATA / "model_v4.npz"
ODD_VALUES = (
    None,
    True,
    -1,
    0,
    1,
    2**70,
    1e308,
    -0.5,
    float("nan"),
    "",
    "k",
    "field",
    [],
    {},
    [[]],
    ["pow", 0, -1],
)


def contents(path=SAMPLE):
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(str(arrays.pop("header"))), arrays


def write(path, header, arrays, sign=True):
    if sign:
        header = {**header, "checksum": container.checksum(header, arrays)}
    np.savez(path, header=np.array(json.dumps(header)), **arrays)
    return path


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _edited_array(rng, array):
    kind, array = rng.integers(10), array.copy()
    if kind < 5 and array.size:
        odd = [0, -1, -2, 1, array.max(), array.max() + 1, 2**31 - 1]
        if array.dtype.kind == "f":
            odd += [np.nan, np.inf, 1e308, -1e308, 1e150, 1e-320, -array.max()]
        array.flat[rng.integers(array.size) if kind < 4 else slice(None)] = _pick(rng, odd)
        return array
    if kind < 8 and array.ndim:
        axis = rng.integers(array.ndim)
        places = np.arange(array.shape[axis])
        choices = places[1:], places[:0], places[::-1], np.tile(places, 2), np.append(places, places[:1])
        return array.take(_pick(rng, choices), axis)
    return _pick(
        rng, (array.T, array.ravel(), array[None], array.astype("i8"), array.astype("f8"), array.astype("f4"))
    )


def _edit_tree(rng, node):
    key = _pick(rng, list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8:
        _edit_tree(rng, node[key])
    elif rng.random() < 0.2:
        del node[key]
    else:
        node[key] = _pick(rng, ODD_VALUES)


def edited(seed, header, arrays):
    rng, header, arrays = np.random.default_rng(seed), copy.deepcopy(header), dict(arrays)
    name, kind = _pick(rng, sorted(arrays)), rng.random()
    if kind < 0.2:
        _edit_tree(rng, header)
    elif kind < 0.23:
        del arrays[name]
    else:
        with np.errstate(all="ignore"):
            arrays[name] = _edited_array(rng, arrays[name])
    return header, arrays


def use(path):
    """Everything that reaches a compiled kernel or a sparse solver."""
    model = rbocp.load(path)
    solution = model.solve([0.7, 1.15])
    for bound in ("paper", "sketch", "tight"):
        model.certify(solution, bound)
    solution.control[0].pieces()
    model.sweep([[0.7, 1.15], [0.8, 1.15]], bound=None, gradient=True)
    solution.control.distance(model.truncate(1).solve([0.7, 1.15]).control)


def is_extreme(arrays):
    sizes = np.abs(np.concatenate([a.ravel() for a in arrays.values() if a.dtype.kind == "f"]))
    return bool(((sizes > 1e100) | ((sizes > 0) & (sizes < 1e-300))).any())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    originals = [contents(path) for path in (SAMPLE, WITH_RESTS, WITH_OUTPUTS, WITH_VECTORS)]
    outcomes = {"used": 0, "refused": 0, "overflowed": 0}
    for seed in range(int(sys.argv[2])):
        print("seed", seed, file=sys.stderr, flush=True)
        header, arrays = edited(seed, *originals[seed % 4])
        try:
            use(write(sys.argv[1], header, arrays))
            outcomes["used"] += 1
        except rbocp.RbocpError:
            outcomes["refused"] += 1
        except (ArithmeticError, ValueError):
            if not is_extreme(arrays):
                raise
            outcomes["overflowed"] += 1
    print(json.dumps(outcomes))
