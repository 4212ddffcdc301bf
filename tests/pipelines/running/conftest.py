import os
import signal

import pytest

from tests.pipelines.running.support import PARTITION_ROWS, contents, small_run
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
