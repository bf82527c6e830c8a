"""Small problems of every dimension and kind of control, for the tests of pictures."""

from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rbocp
from rbocp.model.reduced_model import contents_of


@cache
def problem(dimension, kinds, n=4, name="k", further=()):
    """Dirichlet at x₁ = 0 and, from 2D on, at x₂ = 0. The target changes sign, so both bounds are met.

    The parameters with the `further` names add to the conductivity `name`.
    """
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dimension - 1]
    domain = rbocp.Domain(
        create(MPI.COMM_WORLD, *[n] * dimension),
        cells={f"strip{i}": lambda x, i=i: np.floor(4 * x[0]) == i for i in range(4)},
        facets={
            "fixed": lambda x: np.isclose(x[: min(dimension, 2)], 0).any(axis=0),
            "end": lambda x: np.isclose(x[0], 1),
            "top": lambda x: np.isclose(x[dimension - 1], 1),
        },
    )
    y, v, x = (
        ufl.TrialFunction(domain.space),
        ufl.TestFunction(domain.space),
        ufl.SpatialCoordinate(domain.mesh),
    )
    k = rbocp.Parameter(domain.mesh, name, 0.5, 2, scale="log")
    others = [rbocp.Parameter(domain.mesh, other, 1.234e-5, 9.876e-4) for other in further]
    controls = {
        "cells": rbocp.Control(domain.dx(), lower=-6, upper=4 + 2 * x[0], sparsity=2e-3),
        "half": rbocp.Control(domain.dx("strip0", "strip1"), upper=5),
        "facets": rbocp.Control(domain.ds("end", "top"), lower=-0.8, upper=0.8),
        "actuators": rbocp.Actuators([v * domain.dx(f"strip{i}") for i in range(4)], lower=-9, upper=6),
    }
    return rbocp.Problem(
        parameters=[k, *others],
        a=sum(others, k) * ufl.dot(ufl.grad(y), ufl.grad(v)) * domain.dx(),
        bcs=[domain.dirichlet(0.0, "fixed")],
        control=[controls[kind] for kind in kinds.split("+")],
        observation=rbocp.Observation(
            0.6 * ufl.sin(2 * np.pi * x[0]), domain.dx("strip1", "strip2", "strip3")
        ),
        alpha=5e-4,
    )


def problem_with_points(sensor, source):
    """A control at one vertex. The state is observed at another, and on a strip of cells."""
    create = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[len(sensor)]
    domain = rbocp.Domain(
        create(MPI.COMM_WORLD, *[4] * len(sensor)),
        cells={"strip": lambda x: x[0] < 0.25},
        points={
            name: lambda x, point=point: np.isclose(x[: len(point)].T, point).all(axis=1)
            for name, point in (("sensor", sensor), ("source", source))
        },
    )
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    return rbocp.Problem(
        parameters=[],
        a=(ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * domain.dx(),
        control=rbocp.Control(domain.dP("source"), upper=0.5),
        observation=[rbocp.Observation(1.0, domain.dP("sensor")), rbocp.Observation(1.0, domain.dx("strip"))],
        alpha=1e-2,
    )


def with_history(reduced, history):
    return rbocp.ReducedModel(replace(contents_of(reduced), history=tuple(history)))


@cache
def model(dimension, kinds):
    full = problem(dimension, kinds)
    return rbocp.greedy(full, full.parameters.grid(5), tol=1e-12, max_iterations=2)
