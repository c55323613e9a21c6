"""`python -m benchmarks [group ...]` prints the table of docs/performance.md. It needs the extra `bench`."""

import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

GROUPS = (
    "solving",
    "stiff",
    "starting",
    "analysis",
    "inference",
    "stochastic",
    "measles",
    "data",
    "patches",
    "contacts",
    "strata",
    "conversion",
    "imperial",
    "sweeps",
    "explorer",
)
LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "heyoka",
    "jitcdde",
    "rebop",
    "numpyro",
    "diffrax",
)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main(groups: list[str]) -> None:
    from machines.native.jit import vector_width

    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"There is no group {', '.join(unknown)}. Choose from: {', '.join(GROUPS)}.")
    print(
        f"{processor()}, {os.cpu_count()} cores, {vector_width()} lanes; Python {platform.python_version()},"
    )
    print(", ".join(f"{name} {version(name)}" for name in LIBRARIES if find_spec(name)) + ".\n")
    print("| work | wiredyn | peer | ratio | target | met |\n|---|---|---|---|---|---|")
    missing = []
    for group in groups or GROUPS:
        try:
            for row in import_module(f"benchmarks.{group}").rows():
                print(f"| {' | '.join(row)} |", flush=True)
        except ModuleNotFoundError as error:
            missing.append(f"{group} needs {error.name}")
    if missing:
        sys.exit(f'Rows are missing, since {" and ".join(missing)}. Try pip install ".[bench]".')


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    main(sys.argv[1:])
