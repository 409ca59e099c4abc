import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import gp_ppl as gp
from gp_ppl import outputs

pytestmark = pytest.mark.skipif(os.name != "posix", reason="modes and named pipes are POSIX's")


@pytest.fixture(scope="module")
def fit():
    return gp.fit([0, 1, 2, 3], [0, 1, 0, -1], gp.SquaredExponential(1, 1), mean=0, noise=0.2)


@pytest.mark.parametrize("mode", [0o600, 0o664])
@pytest.mark.parametrize("writer", ["save", "to_csv", "to_json"])
def test_a_file_keeps_its_mode(fit, writer, mode, tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    path.chmod(mode)
    getattr(fit, writer)(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.read_bytes() != b"old"


def test_a_private_file_is_private_while_it_is_written(tmp_path, monkeypatch):
    path, modes = tmp_path / "out", []
    path.touch(0o600)
    monkeypatch.setattr(os, "fsync", lambda descriptor: modes.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    outputs.write_atomically(path, b"new")
    assert modes == [0o600]


def test_a_new_file_follows_the_umask_and_a_link_stays_a_link(tmp_path):
    (tmp_path / "ordinary").touch()
    (tmp_path / "link").symlink_to("out")
    outputs.write_atomically(tmp_path / "link", b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "out").read_bytes() == b"new"
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "ordinary").stat().st_mode


def test_a_fit_passes_through_a_named_pipe(fit, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit((tmp_path / "pipe").read_bytes)
        fit.save(tmp_path / "pipe")
    (tmp_path / "fit.nc").write_bytes(received.result())
    assert gp.load(tmp_path / "fit.nc").predict([1.5]).equals(fit.predict([1.5]))
    assert (tmp_path / "pipe").is_fifo()


def test_standard_output_may_be_a_pipe_or_a_file(tmp_path):
    code = "from gp_ppl import outputs; print('a'); outputs.write_atomically('/dev/stdout', b'b\\n'); print('c')"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout == b"a\nb\nc\n"
    (tmp_path / "log").write_text("earlier\n")
    with (tmp_path / "log").open("a") as log:
        subprocess.run([sys.executable, "-c", code], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "earlier\na\nb\nc\n"


def test_the_pipe_of_a_process_substitution():
    reader, writer = os.pipe()
    outputs.write_atomically(f"/dev/fd/{writer}", b"new")
    os.close(writer)
    with os.fdopen(reader, "rb") as pipe:
        assert pipe.read() == b"new"
