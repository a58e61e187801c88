"""docs/conformance.md cites only tests that exist."""

import re

from kit.tools import ROOT


def test_each_cited_test_exists():
    cited = set(re.findall(r"`(test_\w+)`", (ROOT / "docs/conformance.md").read_text()))
    sources = "".join(file.read_text() for file in (ROOT / "tests/e2e").glob("test_*.py"))
    assert cited
    assert cited - set(re.findall(r"def (test_\w+)", sources)) == set()
