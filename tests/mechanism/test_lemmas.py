"""docs/privacy.md ties each lemma to code and tests by name, so a rename must reach it."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_every_lemma_names_functions_and_tests_that_exist():
    page = (ROOT / "docs" / "privacy.md").read_text()
    citations = re.findall(r"^Code: .*?\n\n", page, re.MULTILINE | re.DOTALL)
    assert len(citations) == page.count("### Lemma") > 0
    for citation in citations:
        names = []
        for cited in re.findall(r"`(.+?)`", citation):
            if not cited.endswith(".py"):
                names.append(cited.rpartition(".")[2])
                continue
            source = (ROOT / ("tests" if "test_" in cited else "privopt") / cited).read_text()
            assert [n for n in names if not re.search(rf"(def|class) {n}\b", source)] == [], cited
            names = []
