"""Times regressions for all 21 Italian areas beside one collocation fit, with daily rates, for one of them.

    python solvers/regions.py [REPEATS]

Every fit is that of formulations/sird-lombardia.toml, with the default search for q. Only q * N matters, so they share
its N. A time covers declaring, solving and checking, on one thread, and leaves out reading the table.
The run fails if the 21 take longer than the one, or if one fit on the paper's grid does.
"""

import os
import statistics
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

STUDY = Path(__file__).parents[1] / "formulations/sird-lombardia.toml"
AREAS = (
    *("Abruzzo", "Basilicata", "Calabria", "Campania", "Emilia-Romagna", "Friuli Venezia Giulia", "Lazio", "Liguria"),
    *("Lombardia", "Marche", "Molise", "P.A. Bolzano", "P.A. Trento", "Piemonte", "Puglia", "Sardegna", "Sicilia"),
    *("Toscana", "Umbria", "Valle d'Aosta", "Veneto"),
)


def main(repeats: int = 9) -> int:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    import epicontrol as ec

    study = tomllib.loads(STUDY.read_text(encoding="utf-8"))
    model, keys = ec.Model(**study["model"]), study["fit"]
    paper, end = ec.LassoBasis(**keys.pop("method")), keys.pop("until")
    tables = {area: ec.read(dataset="italy-regions", where={"region": area}, end=end) for area in AREAS}
    daily = {**keys, "varying": dict.fromkeys(keys["varying"], (0, 5)), "future": "hold"}
    tasks: dict[str, Callable[[], list[Any]]] = {
        "21 regressions": lambda: [ec.solve(ec.Fit(model, t, **keys), paper.replace(grid={})) for t in tables.values()],
        "1 on the paper's grid": lambda: [ec.solve(ec.Fit(model, tables["Lombardia"], **keys), paper)],
        "1 collocation": lambda: [ec.solve(ec.Fit(model, tables["Lombardia"], **daily), "collocation")],
    }
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for name in [*tasks] * repeats:
        began, results = perf_counter(), tasks[name]()
        times[name].append(perf_counter() - began)
        for result in results:
            if not result.ok:
                sys.exit(f"{name}: {result.message}")
    seconds = {name: statistics.median(own) for name, own in times.items()}
    for name, own in seconds.items():
        print(f"{name:22} {own:5.2f} s, which is {own / seconds['1 collocation']:.2f} of the collocation")
    return int(max(seconds.values()) > seconds["1 collocation"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
