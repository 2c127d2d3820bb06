"""Work that has no peer: whole commands beside the imports that any such script pays for, and the hundred strata."""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from tempfile import TemporaryDirectory

import many_strata
from race import ONE_THREAD, fresh_processes, peak_megabytes

from comparison.clock import processor_seconds
from comparison.problems import ROOT
from comparison.targets import Target

IMPORTS = "import pandas, casadi, matplotlib.pyplot"
MAIN = "from epicontrol.cli import main; main()"
COMMANDS = {
    "`epicontrol --help`": (["--help"], 2),
    "the demo study, with its report": (["run", str(ROOT / "examples/school-influenza.toml"), "--out", "out"], 7.5),
}


def _seconds(*arguments: str) -> float:
    """In an empty folder, so that nothing is resumed."""
    with TemporaryDirectory() as folder:
        began, command = processor_seconds(), [sys.executable, "-c", *arguments]
        subprocess.run(command, cwd=folder, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL, check=True)
        return processor_seconds() - began


def start_up(repeats: int) -> Iterator[Target]:
    turns = [[_seconds(IMPORTS), *(_seconds(MAIN, *own) for own, _ in COMMANDS.values())] for _ in range(repeats)]
    imports, *times = map(statistics.median, zip(*turns, strict=True))
    for (work, (_, most)), seconds in zip(COMMANDS.items(), times, strict=True):
        measured = f"{seconds / imports:.2f} times: {seconds:.2f} s beside {imports:.2f} s"
        yield Target(work, f"within {most} times the imports", measured, seconds <= most * imports)


def _strata(each: bool) -> tuple[bool, float, float]:
    return many_strata.measure(each, 20), processor_seconds(), peak_megabytes()


def strata() -> Iterator[Target]:
    with fresh_processes() as pool:
        for each, limit in ((False, "one limit"), (True, "a limit for each")):
            right, seconds, megabytes = pool.submit(_strata, each).result()
            measured = f"{megabytes:.0f} MB; {seconds:.0f} s with imports and SciPy's check"
            yield Target(f"100 strata, {limit}", "solves, under 4 GB", measured, right)
