"""Run a study in a process of its own, and compare its peak memory with what was reckoned."""

import json
import re
import subprocess
import sys
from pathlib import Path


def reckoned_and_measured(document, workers=1, out=None, reduce=False):
    """Both in bytes, beyond what a process holds once it has run a small study."""
    arguments = json.dumps([document, workers, out and str(out), reduce])
    done = subprocess.run([sys.executable, __file__, arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _measure(document, workers, out, reduce):
    import thetasweep as ts
    from thetasweep.pipeline.execution import memory

    reckoned, check = [], memory.check_run

    def watch(schema, context, workers):
        total = memory.MemoryEstimate(schema, context, workers).total(workers)
        reckoned.append(total + memory.memory_held())
        context.simulator()
        check(schema, context, workers)

    functions = {"mean": lambda counts: counts.mean("time")} if reduce else None
    small = {"species": {"A": 1}, "run": {"times": [1], "realisations": 1}}
    ts.run(ts.load(small), out and out + "-small", reduce=functions)
    study, memory.check_run = ts.load(document), watch
    held, resident = memory.memory_held(), _status("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    ts.run(study, out, workers=workers, reduce=functions)
    return reckoned[-1] - held, _status("VmHWM") - resident


if __name__ == "__main__":
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
