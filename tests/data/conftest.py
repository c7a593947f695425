from itertools import count

import pytest


@pytest.fixture
def write(tmp_path):
    """Save text or bytes in a new file, with no extension to give its format away."""
    numbers = count()

    def save(content):
        path = tmp_path / f"data{next(numbers)}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
