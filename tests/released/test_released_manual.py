"""The code blocks of each released manual, a page to a file, must run unchanged for ever.

`test_manual.py` runs them with today's pages, so that a program in both runs once. They
are text files to keep formatters off them.
"""

import hashlib

from test_manual import RELEASED_PAGES

DIGEST = "19a9d31a3f870b52efd3f088c8757eb1c07fbc5201092801691f0abfa6c5a90b"


def test_the_released_code_is_all_there_and_unedited():
    pages = sorted(RELEASED_PAGES, key=lambda page: page.name)
    code = "".join(page.read_text("utf-8") for page in pages if page.stem.endswith("-0.1.0"))
    assert hashlib.sha256(code.encode()).hexdigest() == DIGEST, "Mend srtm, not these files."
