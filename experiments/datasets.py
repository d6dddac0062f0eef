"""Reads the real data sets, and says where to get one that is missing.

None ships with the project, since their owners state no licence that allows it.
"""

import bz2
import codecs
import gzip
import lzma
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class MissingData(Exception):
    """A data set is not in the data folder, or cannot be read."""


class Source(NamedTuple):
    """Whom a data set is owed to, where it is published, and what its .npz holds.

    A LIBSVM set also has its published file name and its shape.
    """

    credit: str
    origin: str
    arrays: str
    file: str | None = None
    shape: tuple[int, int] = (0, 0)


def _csr(rows: int, columns: int, labels: str) -> str:
    return f"data, indices, indptr and shape of the {rows} x {columns} CSR matrix, and y ({labels})"


def _libsvm(credit: str, file: str, shape: tuple[int, int], labels: str = "-1, 1") -> Source:
    address = f"https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/{file}"
    credit = f"{credit}; the LIBSVM collection"
    return Source(credit, address, _csr(*shape, labels), file.removesuffix(".bz2"), shape)


def _text(shape: tuple[int, int], classes: int, note: str = "") -> Source:
    return Source(
        "Zhao and Karypis 2004; Zhong and Ghosh 2005",
        "https://www.shi-zhong.com/software/docdata.zip or github.com/ntyaan/some-datasets",
        _csr(*shape, f"1 to {classes}") + f"; the entries are term counts{note}",
    )


SOURCES = {
    "a9a": _libsvm("Kohavi 1996; Platt 1998", "a9a", (32561, 123)),
    "a9a_test": _libsvm("Kohavi 1996; Platt 1998", "a9a.t", (16281, 123)),
    "w8a": _libsvm("Platt 1998", "w8a", (49749, 300)),
    "w8a_test": _libsvm("Platt 1998", "w8a.t", (14951, 300)),
    "ijcnn1": _libsvm("Prokhorov 2001", "ijcnn1.bz2", (49990, 22)),
    "mushrooms": _libsvm("Schlimmer 1987", "mushrooms", (8124, 112), "1, 2"),
    "20news": Source(
        "Lang 1995; Roweis",
        "20news_w100.mat at http://www.cs.nyu.edu/~roweis/data.html or github.com/probml/pmtk3",
        _csr(16242, 100, "1 to 4"),
    ),
    "classic": _text((7094, 41681), 4),
    "hitech": _text((2301, 10080), 6, ", of the terms found in at least 3 documents"),
    "la1": _text((3204, 31472), 6),
    "colon": Source(
        "Alon et al. 1999",
        "http://genomics-pubs.princeton.edu/oncology/affydata or github.com/probml/pmtk3",
        "X (62 x 2000 raw intensities, in gene order) and y (-1 tumour, 1 normal)",
    ),
    "p53": Source(
        "Subramanian et al. 2005",
        "the R package grpregOverlap (github.com/cran/grpregOverlap)",
        "X (50 x 4301), y (0, 1), group_indices (the 308 pathways' columns, from 0, joined) and "
        "group_indptr (their 309 offsets)",
    ),
    "cgh": Source(
        "Bredel et al. 2005; Tibshirani and Wang 2008",
        "the R package cghFLasso (github.com/cran/cghFLasso)",
        "y (990 copy-number ratios)",
    ),
    "gasoline": Source(
        "Kalivas 1997",
        "the R package pls (github.com/cran/pls)",
        "X (60 x 401 near-infrared spectra) and y (octane numbers)",
    ),
    "hopkins155": Source(
        "Tron and Vidal 2007",
        "github.com/AlexWufan/Robust-Subspace-Segmentation-By-Low-Rank-Representation",
        "SEQ.X (twice the frames x points) and SEQ.y (the motions) for each of 155 sequences SEQ",
    ),
}
WITH_EDGES = ("a9a", "w8a", "ijcnn1", "mushrooms", "20news")
SUFFIXES = ("", ".bz2", ".gz", ".xz", ".txt")  # Some browsers add the last.
DECOMPRESSORS = {b"BZh": bz2.decompress, b"\x1f\x8b": gzip.decompress, b"\xfd7zXZ": lzma.decompress}


def load(name: str, folder: Path | None) -> dict[str, Any]:
    """Reads NAME.npz, or a LIBSVM file as published; a sparse design matrix is CSR under "X"."""
    file = SOURCES[name].file if name in SOURCES else None
    names = [f"{name}.npz", *(file + suffix for suffix in SUFFIXES if file)]
    path = next((folder / n for n in names if folder and (folder / n).is_file()), None)
    if path is None:
        cause = "no folder was given with --data" if folder is None else f"it is not in {folder}"
        raise MissingData(f"The data set {name} is needed, but {cause}.{_advice(name)}")
    try:
        arrays = _read_npz(path) if path.suffix == ".npz" else _read_published(path, SOURCES[name])
    except (ValueError, KeyError, OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise MissingData(f"Cannot read {path}: {error}.{_advice(name)}") from error
    if name in WITH_EDGES and "edges" not in arrays:
        arrays["edges"] = strongest_pairs(arrays["X"])
    return arrays


def _advice(name: str) -> str:
    if name not in SOURCES:
        return ""
    credit, origin, arrays, file, _ = SOURCES[name]
    form = f"{name}.npz (numpy.savez), holding {arrays}"
    form = f"{file} as published, plain or compressed; or {form}" if file else form
    return f"\n  From:    {origin}\n  Save as: {form}\n  Credit:  {credit}"


def _read_npz(path: Path) -> dict[str, Any]:
    if not zipfile.is_zipfile(path):
        raise ValueError("it is not a whole .npz archive")
    with np.load(path) as file:
        arrays = dict(file)
    if "indptr" in arrays:
        parts = tuple(arrays.pop(key) for key in ("data", "indices", "indptr"))
        arrays["X"] = scipy.sparse.csr_matrix(parts, shape=tuple(arrays.pop("shape")))
    return arrays


def _read_published(path: Path, source: Source) -> dict[str, Any]:
    # The width is stated, since a test set need not use the last feature.
    X, y = read_libsvm(path, source.shape[1])
    if len(y) != source.shape[0]:
        raise ValueError(f"it has {len(y)} rows, and the published file {source.shape[0]}")
    return {"X": X, "y": y}


def read_libsvm(path: Path, width: int) -> tuple[Any, np.ndarray]:
    """X and y from lines of `label index:value …`, with indices from 1 to `width`."""
    labels, values, columns, ends = [], [], [], [0]
    for number, line in enumerate(_text_of(path).splitlines(), 1):
        if not (words := line.partition("#")[0].split()):
            continue
        word = words[0]
        try:
            labels.append(int(word) if word.lstrip("+-").isdigit() else _finite(word))
            for word in words[1:]:
                index, value = word.split(":")
                previous = columns[-1] if len(columns) > ends[-1] else -1
                if not previous < int(index) - 1 < width:
                    raise ValueError
                columns.append(int(index) - 1)
                values.append(_finite(value))
        except ValueError:
            raise ValueError(
                f"line {number} has {word[:30]!r}, but a line must be a label and then "
                f"index:value pairs, with rising indices from 1 to {width}"
            ) from None
        ends.append(len(values))
    return scipy.sparse.csr_matrix((values, columns, ends), (len(labels), width)), np.array(labels)


def _finite(word: str) -> float:
    if not math.isfinite(number := float(word)):
        raise ValueError
    return number


def _text_of(path: Path) -> str:
    """Goes by the content, since a download may be unpacked and keep its name."""
    raw = path.read_bytes()
    for magic, decompress in DECOMPRESSORS.items():
        raw = decompress(raw) if raw.startswith(magic) else raw
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


def strongest_pairs(X: Any) -> np.ndarray:
    """The benchmarks' graph: the 3d feature pairs of largest partial correlation, with 0.1 added to
    the correlation matrix's diagonal."""
    n, d = X.shape
    mean = np.asarray(X.mean(axis=0)).ravel()
    covariance = scipy.sparse.csr_array(X.T @ X).toarray() / n - np.outer(mean, mean)
    spread = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    precision = np.linalg.inv(covariance / np.outer(spread, spread) + 0.1 * np.eye(d))
    strength = abs(precision) / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    pairs = np.transpose(np.triu_indices(d, 1))
    chosen = np.argsort(-strength[tuple(pairs.T)], kind="stable")[: 3 * d]
    return pairs[np.sort(chosen)].astype(np.int32)
