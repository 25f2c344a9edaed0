import pytest

from tests.serving import BROWSER, PROGRAM, launched


@pytest.fixture(scope="module")
def browser():
    if not PROGRAM:
        pytest.skip(f"there is no {BROWSER} on the PATH")
    with launched() as browser:
        yield browser
