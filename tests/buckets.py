"""S3 as moto serves it, on this machine alone, with dummy keys."""

import logging
from dataclasses import dataclass
from threading import Lock
from uuid import uuid4

import fsspec
import pytest


@dataclass
class Bucket:
    name: str
    options: dict

    def __truediv__(self, key):
        return f"s3://{self.name}/{key}"

    @property
    def system(self):
        return fsspec.filesystem("s3", **self.options)

    def objects(self):
        """What the server holds at this moment, with no request made."""
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        keys = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_bucket(self.name).keys
        return {name: keys[name].value for name in list(keys)}


@pytest.fixture(scope="session")
def s3_server():
    """The address. The environment names it too, so no slip can send a request elsewhere."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("no_proxy", "127.0.0.1")
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        yield endpoint
    server.stop()


@pytest.fixture
def bucket(s3_server, monkeypatch, tmp_path):
    """An empty bucket. A call fails if it drops the options, or writes to the working folder."""
    from s3fs import S3FileSystem

    def connect(system, *arguments, connect=S3FileSystem.__init__, **options):
        assert options.get("endpoint_url") == s3_server, "storage_options were lost"
        connect(system, *arguments, **options)

    monkeypatch.setattr(S3FileSystem, "__init__", connect)
    (working := tmp_path / "working").mkdir()
    monkeypatch.chdir(working)
    made = Bucket(uuid4().hex, {"endpoint_url": s3_server, "key": "dummy", "secret": "dummy"})
    made.system.mkdir(made.name)
    yield made
    assert not list(working.iterdir())


@pytest.fixture
def moments(bucket, monkeypatch):
    """What the bucket held after each change, which is all that a kill can leave."""
    from moto.s3.responses import S3Response

    held, turn = [], Lock()

    def respond(*arguments, respond=S3Response._key_response, **options):
        with turn:
            try:
                return respond(*arguments, **options)
            finally:
                if (objects := bucket.objects()) != (held[-1] if held else {}):
                    held.append(objects)

    monkeypatch.setattr(S3Response, "_key_response", respond)
    return held
