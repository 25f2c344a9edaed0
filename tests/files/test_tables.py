from pathlib import Path

import numpy as np
import pytest

from deconv import InputError
from deconv.files.kernels import read_kernels
from deconv.files.tables import read_tables
from deconv.jobs.kernels import save_blur

VALUES = [[0.5, 1.25, 0], [2, 0.125, 10]]


def table_from(content, **settings):
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_tables(Path("a.csv"), **settings)[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.25,0\n2,0.125,10",
        "0.5, 1.25, 0,\r\n\r\n2, .125, 1e1,\r\n,,,\r\n",
        "0,5;1,25;0\r2;0,125;10\r",
        "0,5\t1,25\t0\n2\t0,125\t10\n",
        "  0.5   1.25 0\n  2 0.125  10  # a comment\n",
        "0,5 1,25 0\n2 0,125 10\n",
        '"0,5","1,25","0"\n"2","0,125","10"\n',
        "Kernel, Größe 2 x 3\n\n0.5 1.25 0\n2 0.125 10\n",
        "sep=;\nMessung 7\na;b;c\n0,5;1,25;0\n2;0,125;10\n",
        ",0,1,2\n0,0.5,1.25,0\n1,2,0.125,10\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(text, encoding):
    assert table_from(text.encode(encoding)).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n6,7,8", "line 2 has 2 values, but the table has 3"),
        ("1,2,x\n4,5,6", "line 1: 'x' is not a number"),
        ("l,2,3\n4,5,6", "line 1: 'l' is not a number"),
        ("1,2,3\n4,,6", "line 2: a value is missing"),
        ("a,b\n1,2\nNaN,3", "line 3: NaN is not a usable number"),
        ("1,234\t5\n2\t7,500", "line 1: 1,234 could be a decimal"),
        ("0,5;1\n2.5;3", "use one decimal mark"),
        ("0,05,0,25\n0,5,0,2", "could separate values or be decimal commas"),
        ("0,1,2\n0.5,0.7,0.1", "column numbers or data"),
        ("#DIV/0!,2\n3,4", "line 1: '#DIV/0!' is not a number"),
        ("a,b,c\nn/a,2,yes\n1,2,3", "line 2: 'n/a' is not a number"),
        ("a,b,c\n1,2,\n3,4,", "line 2 has 2 values, but the table has 3"),
        ("1,2\n3.1\0\0\0\0\0\0004,5", "nor text"),
        ("just words", "no rows of numbers"),
        ("+1 1:0.5\n-1 2:x", "line 2: 'x' is not a number"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, cause):
    with pytest.raises(InputError, match=f"a.csv: .*{cause}"):
        table_from(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32", "cp1252"])
def test_a_typeset_first_row_is_not_taken_for_a_header(encoding):
    assert table_from("–1;–2\xa0\n3;4\n".encode(encoding)).values.tolist() == [[-1, -2], [3, 4]]


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "koi8_r"])
def test_a_title_may_be_in_any_code_page(encoding):
    assert table_from("Ядро\n+1 +2\n+3 +4\n".encode(encoding)).values.tolist() == [[1, 2], [3, 4]]


def test_labels():
    table = table_from("class;x;y2\nyes;1,5;2\nno;3;4\n", labelled=True)
    assert table.values.tolist() == [[1.5, 2], [3, 4]] and table.labels.tolist() == ["yes", "no"]
    table = table_from("+1 1:0.5 3:2\r-1 2:1 # note\n", labelled=True)
    assert table.values.tolist() == [[0.5, 0, 2], [0, 1, 0]] and table.labels.tolist() == [1, -1]


def test_arrays():
    np.savez(
        "a.npz",
        x_train=np.ones((3, 2, 2)),
        y_train=[0, 1, 0],
        x_test=np.ones((1, 2, 2)),
        y_test=[1],
    )
    assert [part.values.shape for part in read_tables(Path("a.npz"))] == [(3, 4), (1, 4)]
    for cause, array in [("row 2 holds NaN", [[1.0], [np.nan]]), ("object", np.array([{}]))]:
        np.save("b.npy", array)
        with pytest.raises(InputError, match=cause):
            read_tables(Path("b.npy"))


@pytest.mark.parametrize("suffix", ["png", "tif", "npy", "csv", "txt", "fits"])
def test_a_saved_kernel_reads_back(rng, suffix):
    kernel = rng.random((5, 3), np.float32)
    save_blur(path := Path(f"k.{suffix}"), kernel)
    back = read_kernels(path).kernels[0, 0, 0]
    np.testing.assert_allclose(back / back.sum(), kernel / kernel.sum(), atol=1e-5)
