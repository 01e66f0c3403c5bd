import pytest


@pytest.fixture
def write(tmp_path):
    def write(content, name="basin.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def sample(reference):
    return lambda name: reference(f"records/{name}")
