import os
import re
import signal
import uuid

import fsspec
import pytest

from tests.pipelines.running.support import PARTITION_ROWS, SECRET, Started, contents, small_run, tool
from tests.runs import value_directly


@pytest.fixture(scope="module", autouse=True)
def _apart_from_the_users_services(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "PREFECT_API_", "FSSPEC_"))]:
            patch.delenv(name)
        nowhere = tmp_path_factory.mktemp("settings")
        for name, value in {
            "PREFECT_HOME": nowhere / "prefect",
            "AWS_CONFIG_FILE": nowhere / "config",
            "AWS_SHARED_CREDENTIALS_FILE": nowhere / "credentials",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, str(value))
        yield


@pytest.fixture(scope="module", autouse=True)
def _interruptible():
    """A suite that a shell starts in the background ignores Ctrl-C, and so would every command that it runs."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The files of the small run, valued in one go. It also leaves the kernels compiled for other processes."""
    folder = tmp_path_factory.mktemp("undisturbed")
    value_directly(small_run(folder), folder / "out", partition_rows=PARTITION_ROWS)
    return contents(folder / "out")


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    """An S3-compatible server, which the environment then names."""
    log = tmp_path_factory.mktemp("s3") / "log"
    with Started(log, tool("moto_server"), "-H", "127.0.0.1", "-p", 0) as server:
        address = server.until(lambda: re.search(r"http://127\.0\.0\.1:\d+(?=\s)", server.output()))[0]
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("AWS_ENDPOINT_URL", address)
            patch.setenv("AWS_ACCESS_KEY_ID", "testing")
            patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
            patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
            fsspec.get_filesystem_class("s3").clear_instance_cache()
            yield address
    fsspec.get_filesystem_class("s3").clear_instance_cache()


@pytest.fixture
def bucket(endpoint):
    name = uuid.uuid4().hex
    fsspec.filesystem("s3").mkdir(name)
    return f"s3://{name}"
