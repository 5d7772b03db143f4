"""What follows from the declarations of the outputs."""

import io

import numpy as np
import pytest

import thetasweep as ts
from thetasweep.kernels.batch import Batch
from thetasweep.kernels.simulator import Simulator
from thetasweep.models.checks.consistency import DATASET_NAMES
from thetasweep.models.description.record import OUTPUTS
from thetasweep.models.description.variables import SPACE
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.store.format.ledger import Ledger
from thetasweep.pipeline.units import Block, Part, Span

SETTINGS = {
    "histogram": {"max": 6, "times": [1]},
    "first_passage": {"species": "A", "levels": [1, 2]},
    "wave_speed": {"species": "A", "behind": 1},
    "occupancy": {"of": ["A", "B"], "max": [7, 8]},
}


def test_the_reserved_names_are_those_of_the_first_release():
    names = """copies count_mean count_variance counts cpu_time derived done end_reason end_time
    events first_passage histogram histogram_time inside interval kept_realisation level occupancy
    quantity realisation sample sample_size species theta time time_average totals wave_speed
    x y z"""
    assert DATASET_NAMES - {SPACE} == set(names.split())


@pytest.mark.parametrize("key", OUTPUTS)
def test_a_kernel_hands_back_each_output_as_the_dataset_declares_it(key):
    document = {"species": {"A": 1, "B": 2}, "lattice": {"shape": [4, 5]}, "run": {"times": [0, 1]}}
    document |= {"reactions": {"A -> B": 1}} | ({"lattice": None} if key == "path" else {})
    study = ts.load(document, {f"record.{key}": SETTINGS.get(key, True), "run.realisations": 3})
    result = Simulator(study.model, study.run, study.record).simulate(Batch(1, range(3)))
    ledger = Ledger(Block((), 0), 1, 3)
    ledger.add(
        Part(Span(ledger.block, np.arange(1), range(3)), [], result.sums, np.ones(1), np.ones(1))
    )
    schema = Schema(study)
    found = {name: a.shape[1:] for name, a in (*result.variables.items(), *ledger.summaries())}
    assert found == {v.name: schema.shape(v) for v in (*schema.results, *schema.summaries)}
    assert {variable.name for variable in OUTPUTS[key].VARIABLES} <= set(found)


def test_a_ledger_refuses_a_sum_that_no_output_declares():
    ledger, sums = Ledger(Block((), 0), 1, 1), {"cubes": np.ones((1, 2), int)}
    with pytest.raises(ts.RunError, match="'cubes'"):
        ledger.add(
            Part(Span(ledger.block, np.arange(1), range(1)), [], sums, np.ones(1), np.ones(1))
        )
    assert not ledger.done.any()
    np.savez(file := io.BytesIO(), **np.load(io.BytesIO(ledger.to_bytes())), **sums)
    with pytest.raises(ts.RunError, match="'cubes'"):
        ledger.restore(file.getvalue())
