import pytest

from thetasweep.kernels.native import jit


@pytest.fixture
def linked():
    """Start with nothing linked, as a new process does. Gives the modules linked since."""
    before = {routine: routine._pointer.value for routine in jit.routines.values()}
    for routine in before:
        routine._pointer.value = None
    yield lambda: {
        part
        for name, routine in jit.routines.items()
        if routine._pointer.value
        for part in name.split(".")[:-1]
    }
    for routine in before:
        routine._pointer.value = routine._address or routine._pointer.value
