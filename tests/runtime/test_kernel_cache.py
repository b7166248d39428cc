"""No state of the cache's files stops a kernel."""

import errno
import importlib
import sys
import tempfile

import numba
import pytest
from numba.core import caching

from pyomo_tsp.runtime.kernel_cache import compiled_modules

pytestmark = pytest.mark.long

SOURCE = "from pyomo_tsp.runtime.kernels import kernel\n@kernel\ndef go(x): return x + 1\n"


@pytest.fixture
def was_cached(tmp_path, monkeypatch):
    """Imports a kernel anew, and calls it."""
    (tmp_path / "cached.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))

    def call(x=1):
        sys.modules.pop("cached", None)
        go = importlib.import_module("cached").go
        assert go(x) == x + 1
        return bool(go.stats.cache_hits)

    yield call
    sys.modules.pop("cached", None)
    compiled_modules.discard("cached")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda b: b[:-40], lambda b: b"", lambda b: bytes(len(b))])
def test_a_damaged_file_is_replaced(was_cached, tmp_path, suffix, damage):
    assert not was_cached()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [was_cached(), was_cached()] == [False, True]


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_full_disk(was_cached, monkeypatch, write):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, write, fail)
        assert [was_cached(), was_cached()] == [False, False]
    assert [was_cached(), was_cached()] == [False, True]


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("has_home", [False, True])
def test_a_cache_is_read_where_it_cannot_be_written(
    was_cached, tmp_path, monkeypatch, named, has_home
):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "named") if named else "")
    assert not was_cached()
    usual = tempfile.TemporaryFile

    # Root may write whatever the modes say, so numba's probe is refused instead.
    def probe(dir):
        if has_home and dir.startswith(str(tmp_path / "home")):
            return usual(dir=dir)
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "TemporaryFile", probe)
    assert was_cached()
    assert [was_cached(0.5), was_cached(0.5)] == [False, has_home]
