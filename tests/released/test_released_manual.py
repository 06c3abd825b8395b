"""The code blocks of each released manual, a page to a file, must run unchanged for ever.

`test_manual.py` runs them with today's pages, so that a program in both runs once. They
are text files to keep formatters off them.
"""

import hashlib

import pytest
from test_manual import RELEASED_PAGES

DIGESTS = {
    "0.1.0": "19a9d31a3f870b52efd3f088c8757eb1c07fbc5201092801691f0abfa6c5a90b",
    "0.2.0": "335f73a6d2c7659e539b0bb99fa603a9ed781bc111a380b4a5f9209dd68a1bea",
}


@pytest.mark.parametrize(("release", "digest"), DIGESTS.items(), ids=DIGESTS)
def test_the_released_code_is_all_there_and_unedited(release, digest):
    pages = sorted(RELEASED_PAGES, key=lambda page: page.name)
    code = "".join(page.read_text("utf-8") for page in pages if page.stem.endswith(f"-{release}"))
    assert hashlib.sha256(code.encode()).hexdigest() == digest, "Mend srtm, not these files."
