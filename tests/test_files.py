import errno
import os

import pytest

from oximal.errors import DataError
from oximal.files import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def test_writes_and_replaces_leaving_one_file(tmp_path):
    write_atomically(str(tmp_path / "a"), b"old and long")
    write_atomically(tmp_path / "a", b"new")
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {"a": b"new"}


@posix
def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    (tmp_path / "ordinary").write_bytes(b"")
    write_atomically(tmp_path / "a", b"")
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "ordinary").stat().st_mode
    (tmp_path / "a").chmod(0o640)
    write_atomically(tmp_path / "a", b"again")
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o640


@posix
def test_a_link_is_followed(tmp_path):
    (tmp_path / "link").symlink_to("real")
    write_atomically(tmp_path / "link", b"data")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_bytes() == b"data"


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize(
    "failure, raised", [(OSError(errno.ENOSPC, "No space"), DataError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_failure_keeps_the_old_file_and_leaves_no_other(tmp_path, monkeypatch, step, failure, raised):
    def fail(*arguments):
        raise failure

    (tmp_path / "a").write_bytes(b"old")
    with monkeypatch.context() as patch, pytest.raises(raised):
        patch.setattr(os, step, fail)
        write_atomically(tmp_path / "a", b"new")
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {"a": b"old"}


@pytest.mark.parametrize("name, message", [("absent/a", "Create it first"), (".", "name of a file")])
def test_a_bad_place_is_refused_with_a_remedy(tmp_path, name, message):
    with pytest.raises(DataError, match=message):
        write_atomically(tmp_path / name, b"data")
    assert not list(tmp_path.iterdir())


def test_the_home_folder_is_expanded_and_synced(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append(os.fstat(handle).st_ino) or fsync(handle))
    write_atomically("~/plan.ox", b"new")
    assert synced == [(tmp_path / "plan.ox").stat().st_ino, tmp_path.stat().st_ino]


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root can make another user's file")
@pytest.mark.parametrize("may_give_away", [True, False])
def test_another_users_file_keeps_its_owner(tmp_path, monkeypatch, may_give_away):
    path = tmp_path / "plan.ox"
    path.write_bytes(b"the old contents")
    os.chown(path, 1234, 1235)
    if not may_give_away:
        monkeypatch.setattr(os, "chown", lambda *_: None)
    write_atomically(path, b"new")
    assert (path.read_bytes(), path.stat().st_uid, path.stat().st_gid) == (b"new", 1234, 1235)
    assert list(tmp_path.iterdir()) == [path]
