"""A wheel and a git URL, installed outside the checkout, run the main job."""

import os
import shutil
import subprocess
import sys

import pytest

from support import ENVIRONMENT, ROOT, command


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", "-q", *arguments, "--no-deps"], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_copy_runs(source, tmp_path):
    clone = tmp_path / "clone"
    subprocess.run(["git", "clone", "-q", ROOT, clone], check=True)
    requirement = f"git+{clone.as_uri()}"
    if source == "wheel":
        pip("wheel", clone, "-w", tmp_path)
        requirement = next(tmp_path.glob("*.whl"))
    pip("install", requirement, "--target", tmp_path / "site")
    shutil.copytree(clone / "yaml", tmp_path / "inputs")
    shutil.rmtree(clone)

    options = {"cwd": tmp_path, "env": {**ENVIRONMENT, "PYTHONPATH": os.fspath(tmp_path / "site")}}
    where = "import soblike; print(soblike.__file__)"
    assert b"/site/" in subprocess.check_output([sys.executable, "-c", where], **options)
    output = subprocess.check_output(command("cobaya-run", "inputs/delensing.yaml"), **options)
    assert b"The run has converged" in output
