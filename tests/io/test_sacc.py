import gzip

import numpy as np
import pytest
import sacc

from soblike import InputError
from soblike.io.sacc.reader import Selection, read_sacc
from soblike.io.sacc.writer import write_dataset

from support import small_dataset

ARRAYS = ("ells", "bandpowers", "windows", "covariance")


def assert_same(found, expected, names=ARRAYS):
    assert found.fields == expected.fields
    for name in names:
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)


@pytest.mark.parametrize("name", ["d.fits", "d.fits.gz", "d.sacc"])
def test_round_trip(name, tmp_path):
    dataset = small_dataset()
    write_dataset(dataset, tmp_path / name)
    found = read_sacc(tmp_path / name)
    assert_same(found, dataset, (*ARRAYS, "noise", "fiducial"))
    for part, spectrum in vars(dataset.template_model).items():
        np.testing.assert_array_equal(getattr(found.template_model, part), spectrum)
    np.testing.assert_array_equal(found.bands[1].transmission, [1, 2, 1])
    assert found.provenance["note"] == dataset.provenance["note"]
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_plain_sacc_opens_it(tmp_path):
    dataset = small_dataset()
    write_dataset(dataset, tmp_path / "d.fits")
    file = sacc.Sacc.load_fits(str(tmp_path / "d.fits"))
    _, values, covariance, rows = file.get_ell_cl("cl_bb", "low", "temp", True, True)
    np.testing.assert_array_equal(values, dataset.bandpowers[:, 2])
    np.testing.assert_array_equal(covariance, dataset.covariance[2::6, 2::6])
    np.testing.assert_array_equal(file.get_bandpower_windows(rows).weight.T, dataset.windows[2])
    assert file.metadata["soblike_format"] == 1


def test_gzip_is_told_by_content(tmp_path):
    write_dataset(small_dataset(), tmp_path / "d.fits")
    (tmp_path / "packed.fits").write_bytes(gzip.compress((tmp_path / "d.fits").read_bytes()))
    assert_same(read_sacc(tmp_path / "packed.fits"), small_dataset())


@pytest.mark.filterwarnings("ignore")
def test_foreign_layout_in_any_order(tmp_path):
    """Shuffled rows, swapped tracers, other data types, and SOOPERCOOL's three-point bands."""
    dataset, rng, file = small_dataset(), np.random.default_rng(1), sacc.Sacc()
    common = {"quantity": "cmb_polarization", "spin": 2, "ell": dataset.ells, "beam": np.ones(4)}
    file.add_tracer("Map", "temp", **common)
    for name, nu in (("low", 93), ("unused", 10), ("high", 220)):
        file.add_tracer("NuMap", name, nu=[nu - 1.0, nu, nu + 1], bandpass=[0.0, 1, 0], **common)
    windows = [sacc.BandpowerWindow(np.arange(2, 121), w[:, 2:].T) for w in dataset.windows]
    order = rng.permutation(48)
    for row in order:
        b, p = divmod(row % 24, 6)
        file.add_data_point(
            "cl_bb" if row < 24 else "cl_ee",
            dataset.pairs[p][:: rng.choice([-1, 1])],
            dataset.bandpowers[b, p] if row < 24 else np.nan,
            ell=dataset.ells[b],
            window=windows[p],
            window_ind=b,
        )
    file.add_covariance(np.kron(np.diag([1, 7]), dataset.covariance)[np.ix_(order, order)])
    file.save_fits(str(tmp_path / "d.fits"))
    dataset.windows[..., :2] = 0
    assert_same(read_sacc(tmp_path / "d.fits"), dataset)


def test_selection_cuts_everything_but_the_windows_range(tmp_path):
    dataset = small_dataset()
    dataset.bandpowers[0] = dataset.bandpowers[:, 0] = np.nan
    write_dataset(dataset, tmp_path / "d.fits")
    found = read_sacc(tmp_path / "d.fits", Selection(["high"], False, 60, 80))
    np.testing.assert_array_equal(found.bandpowers, dataset.bandpowers[1:3, 3:4])
    np.testing.assert_array_equal(found.windows, dataset.windows[3:4, 1:3])
    np.testing.assert_array_equal(found.covariance, dataset.covariance[9:16:6, 9:16:6])


def test_companion_files_replace_their_part(tmp_path):
    dataset = small_dataset()
    write_dataset(small_dataset(covariance=None, noise=None), tmp_path / "d.fits")
    write_dataset(small_dataset(bandpowers=dataset.noise), tmp_path / "n.fits")
    other = {"cov_file": tmp_path / "n.fits", "noise_file": tmp_path / "n.fits"}
    assert_same(read_sacc(tmp_path / "d.fits", **other), dataset, (*ARRAYS, "noise"))
    write_dataset(small_dataset(ells=dataset.ells + 10), tmp_path / "n.fits")
    with pytest.raises(InputError, match=r"n\.fits: its ℓ bins differ"):
        read_sacc(tmp_path / "d.fits", **other)


@pytest.mark.parametrize("kept", [0.0, 0.3, 0.9])
def test_truncated_file(kept, tmp_path):
    write_dataset(small_dataset(), path := tmp_path / "d.fits")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size) + 7])
    with pytest.raises(InputError, match=r"d\.fits: .*truncated"):
        read_sacc(path)


def test_newer_format_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("soblike.io.sacc.writer.FORMAT_VERSION", 99)
    write_dataset(small_dataset(), tmp_path / "d.fits")
    with pytest.raises(InputError, match="Upgrade soblike"):
        read_sacc(tmp_path / "d.fits")
