"""A save writes the whole file or changes nothing, whatever is saved."""

import os
import pickle
import stat

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

import survey_ee as se
from survey_ee.saving.read_write import write_file

SCHOOLS = se.datasets.load_schools("stratified")
DESIGN = se.SurveyDesign(SCHOOLS, weights="pw")
posix = pytest.mark.skipif(os.name != "posix", reason="links and permissions differ")


def pooled():
    design = se.SurveyDesign(SCHOOLS.assign(ell=SCHOOLS.ell.mask(SCHOOLS.index % 9 == 0)), weights="pw")
    imputed = design.impute_multiple(["ell"], predictors=["api00"], m=2, seed=1)
    return se.glm("api00 ~ ell", design=imputed).fit()


FITS = {
    "glm": lambda: se.glm("api00 ~ meals", design=DESIGN).fit(),
    "unwrapped": lambda: FITS["glm"]()._results,
    "unpickled": lambda: pickle.loads(pickle.dumps(FITS["glm"]())),
    "gee": lambda: se.gee("api00 ~ meals", "snum", design=DESIGN).fit(),
    "mnlogit": lambda: se.mnlogit("stype ~ meals", design=DESIGN).fit(),
    "pooled": pooled,
}


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("kind", FITS)
def test_a_failed_save_keeps_the_earlier_file_and_the_data(kind, tmp_path, monkeypatch):
    fit, path = FITS[kind](), tmp_path / "fit.pickle"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path, remove_data=True)
    with pytest.raises(FileNotFoundError, match=r"there is no folder .*absent"):
        fit.save(tmp_path / "absent" / "fit.pickle", remove_data=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"earlier"
    assert all(one.model.design is not None for one in [fit, *getattr(fit, "fits", [])])


@pytest.mark.parametrize("kind", FITS)
def test_the_home_folder(kind, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    fit = FITS[kind]()
    fit.save("~/fit.pickle", remove_data=True)
    assert fit.model.design is None
    for loaded in (fit.load("~/fit.pickle"), sm.load(str(tmp_path / "fit.pickle"))):
        assert type(loaded) is type(fit) and loaded.model.design is None
        np.testing.assert_array_equal(loaded.params, fit.params)


def test_a_failed_save_of_a_table_keeps_the_earlier_file(tmp_path, monkeypatch):
    (path := tmp_path / "table.md").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        se.table_one(DESIGN, ["meals"]).save(path)
    assert path.read_bytes() == b"earlier"


def test_other_tools_still_see_statsmodels_results():
    fit = FITS["glm"]()
    assert isinstance(fit, GLMResultsWrapper)
    assert "statsmodels" in str(type(fit))  # marginaleffects' test


@posix
def test_links_and_permissions_are_kept(tmp_path):
    (real := tmp_path / "real").write_bytes(b"earlier")
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to(real)
    write_file(link, b"later")
    assert link.is_symlink() and real.read_bytes() == b"later" and stat.S_IMODE(real.stat().st_mode) == 0o640


@posix
def test_a_read_only_file_is_not_replaced(tmp_path):
    (path := tmp_path / "final").write_bytes(b"earlier")
    path.chmod(0o444)
    if os.access(path, os.W_OK):
        pytest.skip("this user may write any file")
    with pytest.raises(PermissionError, match="read-only"):
        write_file(path, b"later")
