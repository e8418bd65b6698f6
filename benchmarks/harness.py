"""Time a job and measure its peak memory, each in a process of its own."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Measurement:
    seconds: float
    megabytes: float
    value: object


def _memory(field):
    status = Path("/proc/self/status").read_text()
    return int(status.split(field + ":")[1].split()[0]) / 1024


def serve(jobs):
    """In a child process, run the job named on the command line and exit.

    A job prepares its inputs and returns the function to time. Memory is the process's peak,
    inputs and imports included; time is the best of the repeats.
    """
    if sys.argv[1:2] != ["--job"]:
        return
    run = jobs[sys.argv[2]](**json.loads(sys.argv[4]))
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of simulating the inputs
    times = []
    for _ in range(int(sys.argv[3])):
        start = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - start)
    print(json.dumps([min(times), _memory("VmHWM"), value]))
    sys.exit()


def measure(job, repeats=3, python=sys.executable, **options):
    command = [python, sys.argv[0], "--job", job, str(repeats), json.dumps(options)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    found = Measurement(*json.loads(output.splitlines()[-1]))
    settings = " ".join(f"{name}={value}" for name, value in options.items())
    print(f"{job + ' ' + settings:56} {found.seconds:8.3f} s {found.megabytes:7.0f} MB", flush=True)
    return found


def report(what, ratio, at_least=None, at_most=None):
    met = ratio >= at_least if at_most is None else ratio <= at_most
    target = f"at least {at_least}" if at_most is None else f"at most {at_most}"
    print(f"{what:60} {ratio:7.2f}  ({target}: {'met' if met else 'MISSED'})")
