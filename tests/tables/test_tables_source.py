"""Streams and archives."""

import bz2
import doctest
import gzip
import io
import lzma
import zipfile

import pytest

from gp_ppl import InputError
from gp_ppl.tables import ReadWarning, read_table, reader, source

CSV = b"x,y\n1,2.5\n2,3.5\n"


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda text: zipped({"a/t.csv": text, "__MACOSX/._t": "?"})]


@pytest.mark.parametrize("pack", PACKERS)
def test_packed_files(pack, tmp_path, monkeypatch):
    (tmp_path / "table").write_bytes(pack(CSV))
    assert read_table(tmp_path / "table")["y"].tolist() == [2.5, 3.5]
    with pytest.raises(InputError, match="damaged"):
        read_table(io.BytesIO(pack(CSV)[:-10]))
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="over the limit"):
        read_table(io.BytesIO(pack(CSV * 1000)))


def test_a_file_among_several_in_an_archive():
    with pytest.warns(ReadWarning, match="Read 'data.csv' of the 2 files"):
        assert len(read_table(io.BytesIO(zipped({"Metadata_x.csv": "a\n1", "data.csv": CSV})))) == 2
    content = zipped({"a/1.csv": "z\n1\n", "a/2.csv.gz": gzip.compress(CSV)})
    with pytest.raises(InputError, match=r"'a/1.csv', 'a/2.csv.gz'.*--member"):
        read_table(io.BytesIO(content))
    assert list(read_table(io.BytesIO(content), member="2.csv.gz")) == ["x", "y"]
    with pytest.raises(InputError, match="Unknown member"):
        read_table(io.BytesIO(content), member="3.csv")


@pytest.mark.parametrize(
    ("stream", "options", "message"),
    [
        (io.StringIO("x\n1\n"), {}, "binary mode"),
        (io.BytesIO(CSV), {"member": "a"}, "not a zip archive"),
        (io.BytesIO(gzip.compress(gzip.compress(gzip.compress(CSV)))), {}, "archive within archives"),
        (io.BytesIO(gzip.compress(b"")), {}, "empty"),
    ],
)
def test_bad_sources(stream, options, message):
    with pytest.raises(InputError, match=message):
        read_table(stream, **options)


def test_the_example_runs():
    result = doctest.testmod(reader)
    assert result.attempted and not result.failed
