import pytest

import thetasweep as ts
from thetasweep.models.sbml import read_sbml


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "model.xml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(save):
    return lambda content, **options: read_sbml(save(content), **options)


@pytest.fixture
def simulate(save):
    def simulate(content, times, realisations=1, **study):
        run = {"times": times, "realisations": realisations, "seed": 1}
        return ts.run(ts.load({"sbml": str(save(content)), "run": run, **study}))

    return simulate
