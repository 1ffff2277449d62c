"""Maps with all six flaws, from files to a dataset with 20 simulations, against clean maps.

Usage: python benchmarks/real_data.py GENERATOR [NSIDE], with the folder of make_challenge.py.
"""

import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import yaml

CHALLENGE = runpy.run_path(str(Path(__file__).parent.parent / "validation" / "challenge.py"))


def write_delivery(generator_folder: Path, case: str, nside: int, folder: Path) -> None:
    generator = CHALLENGE["load_generator"](generator_folder)
    flaws = CHALLENGE["flaws_of"](case, generator)
    telescope = generator.Telescope(nside, flaws, 0)
    CHALLENGE["write_companions"](generator, telescope, flaws, folder)
    generator.write_challenge(folder, telescope, 1, CHALLENGE["TRUE_R"])
    settings = CHALLENGE["settings"](generator, flaws, folder, folder, nside)
    settings["covariance"] = {"method": "calibrated", "simulations": 20}
    text = json.dumps(settings, default=str)
    (folder / "config.yaml").write_text(yaml.safe_dump(json.loads(text)))


def seconds_and_gigabytes(folder: Path) -> tuple[float, float]:
    command = [
        "-m",
        "soblike",
        "preprocess",
        str(folder / "config.yaml"),
        "-o",
        str(folder / "out"),
    ]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *command]).pid, 0)
    if status:
        sys.exit("The run failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def main(generator: Path, nside: int) -> None:
    costs = {}
    for case in ("clean", "all"):
        with tempfile.TemporaryDirectory() as folder:
            # In a process of its own, so that the generator's memory is not counted.
            arguments = generator, case, nside, Path(folder)
            writer = get_context("spawn").Process(target=write_delivery, args=arguments)
            writer.start()
            writer.join()
            costs[case] = seconds_and_gigabytes(Path(folder))
    for case, (seconds, memory) in costs.items():
        ratio = seconds / costs["clean"][0]
        print(f"{case:<6} nside {nside} {seconds:6.0f} s {memory:5.2f} GB {ratio:5.1f} × clean")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 128)
