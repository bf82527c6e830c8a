"""Whether two sets of operators are the same problem, although round-off varies with the partition.

Terms are matched by their coefficients, and one that is missing counts as zero: a term that cancels may be
dropped on one partition and survive as round-off on another. A problem with terms that do not separate is
compared by what it is at some parameters.
"""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rbocp.control.channel import NONE
from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.frozen import frozen, telling_samples
from rbocp.discrete.operators import Operators
from rbocp.parameters.probing import probed
from rbocp.parameters.theta import Theta, from_json, multiply

# Round-off, as a share of:
ENTRIES = 1e-11  # an array's largest entry
CANCELLED = 1e-12  # terms that cancel
SUMMED = 1e-9  # a sum over the whole mesh
LIFTED = 2e-14  # the terms of a matrix times the lifting

# A checkpoint asks for the same one after every iteration.
_fingerprints: WeakKeyDictionary[Operators, str] = WeakKeyDictionary()


class Rough(NamedTuple):
    """Numbers that are known up to round-off."""

    values: np.ndarray
    noise: np.ndarray  # how far each may be off, by one scale for all; the fingerprint is rounded by it
    local_noise: np.ndarray | float = math.inf  # the same by the scale of its own row, where that is known


# What is compared of a part of the problem, by name. A fact that is not `Rough` is exact.
Facts = dict[str, Any]


def _rough(values: np.ndarray, noise: Any = 0.0) -> Rough:
    """Return values with this noise, and that of their largest entry."""
    return Rough(values, np.broadcast_to(noise + ENTRIES * np.abs(values).max(initial=0.0), values.shape))


def _probe(size: int) -> np.ndarray:
    """Return a fixed vector with no pattern. A matrix is represented by its product with it."""
    return np.sin(np.arange(1.0, size + 1) ** 2 % 1_000_003)


def _terms(operators: Operators, family: AffineArray | AffineMatrix) -> list[tuple[Theta, Any]]:
    """Return the terms of a sum, each with its coefficient."""
    terms = family.matrices() if isinstance(family, AffineMatrix) else family.terms
    return [(operators.table.thetas[index], term) for index, term in zip(family.thetas, terms, strict=True)]


def _summed(name: str, terms: Iterable[tuple[Theta, Any, Any]]) -> Facts:
    """Return one fact per coefficient, from triples of coefficient, term and noise."""
    sums: dict[Theta, tuple[Any, Any]] = {}
    for theta, term, noise in terms:
        old_term, old_noise = sums.get(theta, (0.0, 0.0))
        sums[theta] = (old_term + term, old_noise + noise)
    return {
        f"{name} {json.dumps(theta)}": _rough(np.asarray(term), noise)
        for theta, (term, noise) in sums.items()
    }


def _array_facts(operators: Operators, name: str, start: int = 0) -> Facts:
    """Describe the array `name` of the operators, from the entry `start` on."""
    terms = _terms(operators, getattr(operators, name))
    return _summed(name, ((theta, term[start:], 0.0) for theta, term in terms))


def _dirichlet_facts(operators: Operators) -> Facts:
    """Describe the Dirichlet data. Components may differ in their units, so each has its own scale."""
    facts = _array_facts(operators, "lifting", operators.size)
    if operators.space.element.components == 1:
        return facts
    space = operators.space
    for name, (values, _, _) in facts.items():
        sizes = space.largest(np.concatenate([np.zeros(operators.size), values]))
        noise = ENTRIES * sizes[space.dof_components[operators.size :]] + 1e-15 * sizes.max()
        facts[name] = Rough(values, noise)
    return facts


def _largest_in_row(operators: Operators, load: np.ndarray) -> np.ndarray:
    """Return a load's largest entry in the units of each row, so a penalty hides nothing in other rows."""
    diagonal = operators.product_diagonal
    return diagonal * np.abs(load / diagonal).max()


def _matrix_facts(operators: Operators, name: str) -> Facts:
    """Describe the matrix `name`. Each row has its own scale, so a change shows where data are small."""
    facts = {}
    probe = _probe(operators.size)
    for theta, matrix in _terms(operators, getattr(operators, name)):
        rows = abs(matrix).sum(axis=1)
        facts[f"{name} {json.dumps(theta)}"] = Rough(
            matrix @ probe,
            CANCELLED * rows + 1e-15 * rows.max(),
            CANCELLED * rows + 1e-15 * _largest_in_row(operators, rows),
        )
    return facts


def _lifting_terms(operators: Operators) -> list[tuple[Theta, np.ndarray, np.ndarray]]:
    """Return per term of the lifting its θ, and at each unknown its value and its component's size."""
    space = operators.space
    components = space.dof_components[: operators.size]
    terms = _terms(operators, operators.lifting)
    return [(t, g[: operators.size], space.largest(g)[components]) for t, g in terms]


def _load_facts(operators: Operators, name: str, matrices: AffineMatrix) -> Facts:
    """Describe the load `name`, from which `matrices` times the lifting was subtracted.

    It is taken as for a lifting that is zero at the unknowns. The real one holds a linear solver's error.
    """
    own = _terms(operators, getattr(operators, name))
    lifted = [
        (multiply(s, t), matrix @ g, abs(matrix) @ size)
        for s, matrix in _terms(operators, matrices)
        for t, g, size in _lifting_terms(operators)
    ]
    facts = _summed(name, [(t, load, 0.0) for t, load in own] + [(t, v, CANCELLED * n) for t, v, n in lifted])
    # An offset in the state hides no more of a source than it rounds away.
    local = _summed(
        name,
        [(t, ENTRIES * _largest_in_row(operators, load), 0.0) for t, load in own]
        + [(t, LIFTED * size, 0.0) for t, _, size in lifted],
    )
    return {key: fact._replace(local_noise=local[key].values) for key, fact in facts.items()}


def _offset_facts(operators: Operators) -> Facts:
    """Describe the constant in the cost, as for a lifting that is zero at the unknowns."""
    lifting = _lifting_terms(operators)
    terms = [(t, c, SUMMED * abs(c)) for t, c in _terms(operators, operators.offset)]
    terms += [
        (multiply(s, t), m @ g, 0.0) for s, m in _terms(operators, operators.target) for t, g, _ in lifting
    ]
    terms += [
        (multiply(r, s, t), g @ (matrix @ h) / 2, SUMMED * one @ (abs(matrix) @ other))
        for r, matrix in _terms(operators, operators.observation)
        for s, g, one in lifting
        for t, h, other in lifting
    ]
    return _summed("offset", terms)


def _scales(sizes: np.ndarray) -> np.ndarray:
    """Return per entry the scale of its row. A huge stand-in for "no bound" is a scale only to itself."""
    largest = sizes.max(axis=-1, initial=0.0, keepdims=True)
    others = sizes.max(axis=-1, initial=0.0, keepdims=True, where=sizes < (1 - 1e-9) * largest)
    return np.maximum(sizes, np.maximum(others, np.minimum(largest, 1.0)))


def _mesh_facts(operators: Operators) -> Facts:
    """Describe the mesh, and which degrees of freedom are free. For scalar P1, the points tell that."""
    space = operators.space
    facts = {"size": operators.size, "cells": _digest(space.cells), "points": _rough(space.points)}
    return facts if space.element.is_scalar_p1 else facts | {"dofs": _digest(space.point_dofs)}


def _control_facts(operators: Operators) -> Facts:
    """Describe the controls by the arrays that they store."""
    facts: Facts = {"controls": [channel.kind for channel in operators.channels]}
    for index, channel in enumerate(operators.channels):
        for name, array in channel.arrays().items():
            key = f"control{index} {name}"
            if name == "rule" or name.endswith("thetas"):
                facts[key] = [None if i == NONE else operators.table.thetas[i] for i in array.ravel()]
            elif array.dtype.kind == "f":
                facts[key] = Rough(array, ENTRIES * _scales(np.abs(array)))
            else:
                facts[key] = _digest(array)
    return facts


def _output_facts(operators: Operators, name: str) -> Facts:
    """Describe the output of this name."""
    outputs = operators.outputs
    terms = np.flatnonzero(outputs.owners == outputs.names.index(name))
    thetas = (operators.table.thetas[index] for index in outputs.thetas[terms])
    forms = (outputs.forms[[term]].toarray()[0] for term in terms)
    return _summed("output", ((theta, form, 0.0) for theta, form in zip(thetas, forms, strict=True)))


def _digest(indices: np.ndarray) -> tuple[tuple[int, ...], str]:
    """Return the shape and a hash of an array of integers."""
    return indices.shape, hashlib.sha256(indices.astype("<i8").tobytes()).hexdigest()


# A part comes after those that it depends on, so the first to differ is the cause.
_PARTS: dict[str, Callable[[Operators], Facts]] = {
    "the parameter box": lambda o: {"box": [tuple(vars(side).values()) for side in o.box.sides]},
    "the element": lambda o: {} if o.space.element.is_scalar_p1 else {"element": str(o.space.element)},
    "the mesh or its Dirichlet boundary": _mesh_facts,
    "the geometry": lambda o: _array_facts(o, "positions"),
    "alpha": lambda o: {"alpha": o.table.thetas[o.alpha]},
    "the form a": lambda o: _matrix_facts(o, "stiffness"),
    "the inner product": lambda o: _matrix_facts(o, "inner_product"),
    "the Dirichlet data": _dirichlet_facts,
    "the form f": lambda o: _load_facts(o, "source", o.stiffness),
    "the observation": lambda o: (
        _matrix_facts(o, "observation") | _load_facts(o, "target", o.observation) | _offset_facts(o)
    ),
    "the control": _control_facts,
}


def _negligible(fact: Any) -> bool:
    """Tell whether a fact is nothing but round-off."""
    return isinstance(fact, Rough) and bool((np.abs(fact.values) <= fact.noise).all())


def _agree(a: Any, b: Any) -> bool:
    """Tell whether two facts are equal up to their noise. None stands for one that is missing."""
    rough = [fact for fact in (a, b) if isinstance(fact, Rough)]
    if not rough or len(rough) < sum(fact is not None for fact in (a, b)):
        return bool(a == b)
    if len({fact.values.shape for fact in rough}) > 1:
        return False
    gap = rough[0].values - (rough[1].values if len(rough) > 1 else 0.0)
    noise = np.max([np.minimum(fact.noise, fact.local_noise) for fact in rough], axis=0)
    return bool((np.abs(gap) <= noise).all())


def _agree_on_box(operators: Operators, mine: Facts, theirs: Facts) -> bool:
    """Tell whether sums of terms are the same at the box's probes, although they are split differently."""
    sums: dict[str, list[tuple[Theta, Any, Any]]] = {}
    for sign, facts in ((1, mine), (-1, theirs)):
        for key, fact in facts.items():
            name, theta = key.split(" ", 1)
            noise = np.minimum(fact.noise, fact.local_noise)
            sums.setdefault(name, []).append((from_json(json.loads(theta)), sign * fact.values, noise))
    for terms in sums.values():
        thetas, values, noises = zip(*terms, strict=True)
        gaps = np.array(values)
        allowed = np.array(noises)
        for at in probed(thetas, operators.box):
            if (np.abs(np.tensordot(at, gaps, 1)) > np.tensordot(np.abs(at), allowed, 1)).any():
                return False
    return True


def difference(one: Operators, other: Operators, outputs: bool = True) -> str | None:
    """Name the part in which two problems differ by more than round-off, if there is one.

    Outputs change no solution. So they count only if they are asked to, and where both problems have a name.
    """
    if one is other:
        return None
    if one.rests or other.rests:
        if not _agree(*(_PARTS["the parameter box"](each)["box"] for each in (one, other))):
            return "the parameter box"
        found = (
            difference(frozen(one, mu), frozen(other, mu), outputs) for mu in telling_samples(one, other)
        )
        return next(filter(None, found), None)
    shared = [name for name in one.outputs.names if outputs and name in other.outputs.names]
    for part, facts in (
        _PARTS | {f"the output {name!r}": partial(_output_facts, name=name) for name in shared}
    ).items():
        mine = facts(one)
        theirs = facts(other)
        if all(_agree(mine.get(name), theirs.get(name)) for name in mine | theirs):
            continue
        # An offset decides how these are split into terms, and a file may have split them otherwise.
        may_be_split = part.startswith(("the form", "the observation", "the output"))
        if not may_be_split or mine.keys() == theirs.keys() or not _agree_on_box(one, mine, theirs):
            return part
    return None


def _rounded(fact: Rough) -> Iterator[int]:
    """Yield the size and a signed mean of the values, in steps far above their noise."""
    values = fact.values.ravel()
    size = math.sqrt(values @ values / len(values))
    exponent = math.frexp(max(1e-6 * size, 1e3 * float(fact.noise.mean())))[1]
    yield exponent
    for number in (size, values @ _probe(len(values)) / math.sqrt(len(values))):
        # Round numbers are common, and must not fall on the edge between two steps.
        yield math.floor(math.ldexp(number, -exponent) + 1 / math.pi)


def fingerprint(operators: Operators) -> str:
    """Return a digest of the problem, into which assembled numbers enter with about six digits."""
    if known := operators.saved_fingerprint or _fingerprints.get(operators):
        return known
    digest = hashlib.sha256()
    if operators.rests:
        for mu in telling_samples(operators, operators):
            digest.update(fingerprint(frozen(operators, mu)).encode())
        return _fingerprints.setdefault(operators, digest.hexdigest()[:32])
    parts = (facts(operators) for facts in _PARTS.values())
    outputs = (_output_facts(operators, name) | {"name": name} for name in sorted(operators.outputs.names))
    for facts in chain(parts, outputs):
        for name, fact in sorted(facts.items()):
            if not _negligible(fact):
                exact = list(_rounded(fact)) if isinstance(fact, Rough) else fact
                digest.update(repr((name, exact)).encode())
    return _fingerprints.setdefault(operators, digest.hexdigest()[:32])
