"""The reader of the experiments' data sets."""

import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file

from experiments import datasets

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
TEXT = "+1 1:0.5 3:-2e-1 \n-1 \n-1 2:1\n"
FORMS = {
    "plain": TEXT.encode(),
    "bz2": bz2.compress(TEXT.encode()),
    "gz": gzip.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "powershell": TEXT.encode("utf-16"),
    "commented": b"# caf\xe9\n\n" + TEXT.replace(" ", "\t").encode().rstrip(),
}


@pytest.mark.parametrize("form", FORMS)
def test_libsvm_text_in_any_form(tmp_path, form):
    (tmp_path / "set").write_bytes(FORMS[form])
    X, y = datasets.read_libsvm(tmp_path / "set", 4)
    assert_array_equal(X.toarray(), [[0.5, 0, -0.2, 0], [0, 0, 0, 0], [0, 1, 0, 0]])
    assert_array_equal(y, [1, -1, -1])


@pytest.mark.parametrize("line", ["1 0:1", "1 5:1", "1 2:1 2:1", "1 1:0,5", "1 1:nan", "<html>"])
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "set").write_text(TEXT + line)
    with pytest.raises(ValueError, match=f"line 4 has '{line.split()[-1]}'"):
        datasets.read_libsvm(tmp_path / "set", 4)


def test_a_test_set_under_its_published_name_has_the_training_width(tmp_path):
    (tmp_path / "a9a.t.bz2").write_bytes(bz2.compress(b"-1 3:1 122:1 \n" * 16281))
    assert datasets.load("a9a_test", tmp_path)["X"].shape == (16281, 123)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("a9a", TEXT.encode(), "3 rows, and the published file 32561"),
        ("a9a.bz2", FORMS["bz2"][:-9], "Cannot read"),
        ("a9a.npz", b"PK\x03\x04", "not a whole .npz"),
    ],
)
def test_a_cut_download_is_refused(tmp_path, file, content, message):
    (tmp_path / file).write_bytes(content)
    with pytest.raises(datasets.MissingData, match=message):
        datasets.load("a9a", tmp_path)


@pytest.mark.parametrize("name", datasets.SOURCES)
def test_a_missing_set_says_where_to_get_it(tmp_path, name):
    for folder, cause in ((None, "--data"), (tmp_path, "is not in")):
        advice = rf"(?s){cause}.*From: .*(http|github).*{name}\.npz.*Credit: .*\d{{4}}"
        with pytest.raises(datasets.MissingData, match=advice):
            datasets.load(name, folder)


@pytest.mark.skipif(not DATA.is_dir(), reason="needs the data sets")
def test_the_published_form_gives_the_same_set_and_graph(tmp_path):
    stored = datasets.load("ijcnn1", DATA)
    dump_svmlight_file(stored["X"], stored["y"], str(tmp_path / "ijcnn1"), zero_based=False)
    read = datasets.load("ijcnn1", tmp_path)
    assert abs(read["X"] - stored["X"]).max() < 1e-12
    assert_array_equal(read["y"], stored["y"])
    assert_array_equal(read["edges"], np.unique(stored["edges"], axis=0))
