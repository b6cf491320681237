"""Copies folders to and from an emulator."""

from tests.emulators import SECRETS
from tests.faults.night import contents


def upload(cloud, folder, name):
    for relative, content in contents(folder).items():
        cloud.pipe_file(f"{cloud.root}/{name}/{relative}", content)
    return f"{cloud.root}/{name}"


def download(cloud, name, folder):
    for key in cloud.find(f"{cloud.root}/{name}"):
        path = folder / key.partition(f"/{name}/")[2]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(cloud.cat_file(key))


def assert_no_credentials(text):
    assert [secret for secret in SECRETS if secret in text] == []
