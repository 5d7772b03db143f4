"""Calls as the manual shows them, for mypy. An ignored error must be there, or mypy complains."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import assert_type

import numpy as np
import pandas as pd
import xarray as xr

import thetasweep as ts
from thetasweep.models.expression.nodes import Expression
from thetasweep.models.sbml import read_sbml


def build() -> ts.Study:
    species = [
        ts.Species("N", initial=20, diffusion="D"),
        ts.Species("P", total="poisson(5)", where="x < 3", hold=[ts.Hold("ix == 0", count=2)]),
        ts.Species("Q", initial=np.ones(50), hold={"where": "ix == 0", "count": 1}, net=False),
        ts.Species("R", initial=[1] * 50, diffusion=xr.DataArray(np.ones(50), dims="x")),
    ]
    model = ts.Model(
        species=species,
        reactions=[
            ts.Reaction("N -> 2 N", rate=5),
            ts.Reaction({"N": 1}, {"P": 1}, propensity="D * N"),
            ts.Reaction.from_equation("2 N <-> P", [1, 3]),
        ],
        parameters={"D": 1, "k": "2 * D"},
        lattice=ts.Lattice(shape=[50], spacing=1, boundary="periodic", mask="ix != 7"),
        events=[ts.Event(set={"N": 0, "k": "k / 2"}, at=1.5), ts.Event({"P": 0}, when="P > 9")],
        observables={"mass": "sum(N)"},
        vary={"k": "k * lognormal(0, 0.1)"},
    )
    record = ts.Record(
        species=["N"],
        counts={"realisations": 2},
        histogram={"max": 40},
        first_passage=ts.FirstPassage("N", levels=[1, 2]),
        wave_speed=ts.WaveSpeed("N", behind=10),
        first_time={"few": "mass < 5", "far": ts.Condition("N > 0", where="ix == 49")},
        time_average=True,
        occupancy=ts.Occupancy(["N"], max=30, start=1),
    )
    ts.Record(histogram=ts.Histogram(40, times=[1]), time_average=ts.TimeAverage(of="N"))
    ts.Model(species={"S": 99, "I": 1}, reactions={"S + I -> 2 I": "1 / 9", "I <-> S": [1, 2]})
    ts.Model(
        {"S": {"total": 9}, "I": 1}, [{"S -> I": {"propensity": "S"}}, ts.Reaction("I ->", rate=1)]
    )
    ts.Model(["A", "B"], lattice={"shape": 5})
    ts.Run(times=[0, 1], theta=10, stops="mass == 0", max_events=1e6)
    ts.Run({"stop": 9, "step": 1}, seed=1, theta="k", stops={"far": ts.Condition("N > 0")})
    ts.Study(model, ts.Run(times=range(11), realisations=64), sweep={"D": [1, 10]})
    run = {"times": range(11), "realisations": 64}
    samples = ts.Samples(pd.DataFrame({"D": [1, 2]}))
    ts.Study(model, run, {"totals": True}, {"theta": [5, math.inf], "sample": samples})
    ts.Study(model, run, sweep={"D": {"from": 1, "to": 9, "points": 3}, "theta": np.arange(3)})
    return dataclasses.replace(ts.Study(model, run, record, sweep={"D": [1, 10]}), title="typed")


def read(study: ts.Study) -> None:
    assert_type(study.run, ts.Run)
    assert_type(study.to_toml(), str)
    assert_type(study.run.times, tuple[float, ...])
    assert_type(study.run.theta, Expression)
    assert_type(study.model.species[0].initial, Expression | None)
    assert_type(study.model.events[0].set, Mapping[str, Expression])
    assert_type(study.model.lattice, ts.Lattice | None)
    assert_type(study.record.histogram, ts.Histogram | None)
    assert_type(study.sweep["D"], tuple[float, ...] | ts.Samples)
    assert_type(ts.Lattice([5]).shape, tuple[int, ...])


def use(study: ts.Study) -> None:
    def peak(dataset: xr.Dataset) -> xr.DataArray:
        return dataset.counts.max("time")

    assert_type(ts.load("fisher", ["run.realisations=64"]), ts.Study)
    ts.load(Path("study.toml"), {"run.seed": 2}, samples={"D": [1, 2]})
    assert_type(ts.run(study, out="fisher.zarr", workers=4), xr.Dataset)
    ts.run("abc", samples="prior.csv", reduce={"distance": lambda counts: counts.sum("time")})
    assert_type(ts.open("fisher.zarr", partial=True), xr.Dataset)
    assert_type(ts.mean_field(study, falling=True), xr.Dataset)
    ts.calibrate("birth-death", observable="N", statistic="sd", tolerance=0.02)
    ts.calibrate(study, observable=[peak, "N"], statistic=["mean", "q0.9"], tolerance=0.05)
    ts.analysis.estimate(ts.open("fisher.zarr").counts)
    assert_type(read_sbml("model.xml", units="counts"), ts.Model)


def mistake(study: ts.Study) -> None:
    ts.Species("N", initail=20)  # type: ignore[call-arg]
    ts.Species("N", initial=object())  # type: ignore[arg-type]
    ts.Lattice()  # type: ignore[call-arg]
    ts.Event(set=["N"], at=1)  # type: ignore[arg-type]
    ts.Record(histogram=ts.TimeAverage())  # type: ignore[arg-type]
    study.record = ts.Record()  # type: ignore[misc]
