import os

import pytest

from torchsperm.io.cache import cache_folder


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Results are cached in a fresh folder. Compiled code is keyed on its source, so the user's can be shared."""
    folder = tmp_path_factory.mktemp("cache")
    for kind in ("kernels", "inductor"):
        cache_folder(kind).mkdir(parents=True, exist_ok=True)
        (folder / kind).symlink_to(cache_folder(kind))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(os.environ, "TORCHSPERM_CACHE", str(folder))
        yield folder
