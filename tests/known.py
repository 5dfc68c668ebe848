"""Small inputs of the kinds that break other libraries, with their exact answers."""

import json
from pathlib import Path

import pytest

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())


def known_cases(problem):
    """Run a test once for each `case` of this problem."""
    return pytest.mark.parametrize("case", CASES[problem], ids=lambda case: case["kind"])
