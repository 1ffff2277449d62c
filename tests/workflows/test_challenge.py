"""Independent maps with all six flaws of real data, and a known r."""

import json
import runpy

import numpy as np
import pytest

from support import ROOT, SHARED, needs_shared


@pytest.mark.slow
@needs_shared
def test_all_flaws_leave_r_unbiased_and_its_error_right(tmp_path):
    script = runpy.run_path(ROOT / "validation" / "challenge.py")
    generator, seeds = script["load_generator"](SHARED / "challenge"), range(1, 9)
    (tmp_path / "results").mkdir()
    script["run_case"](generator, "all", 1, seeds, tmp_path, nside=64)
    runs = [json.loads(path.read_text()) for path in (tmp_path / "results").iterdir()]
    pulls = np.array([(run["r"] - script["TRUE_R"]) / run["sigma_r"] for run in runs])
    assert len(pulls) == len(seeds)
    # Three standard errors each. Untreated, the filter alone moves r by 11σ.
    assert abs(pulls.mean()) < 3 / np.sqrt(len(seeds))
    assert pulls.std(ddof=1) == pytest.approx(1, abs=3 / np.sqrt(2 * len(seeds)))
    assert np.mean([run["chi2_per_degree"] for run in runs]) == pytest.approx(1, abs=0.1)
    assert np.sqrt(np.mean([np.square(run["angle_pulls"]) for run in runs])) < 1.3
