"""A real PostgreSQL server of the tests' own, on 127.0.0.1."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import pytest

PASSWORD = "hunter2@x/y z?%zz"
"""With every character that a URL would need escaped."""


class Server:
    def __init__(self, port):
        self.place = f"127.0.0.1:{port}/postgres"
        self.url = f"postgresql://actuary:{quote(PASSWORD, safe='')}@{self.place}"

    def run(self, *statements):
        """The rows of the last."""
        from adbc_driver_postgresql import dbapi

        with dbapi.connect(self.url, autocommit=True) as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
            return cursor.fetchall() if statement.startswith("select") else None


@contextmanager
def postgresql():
    pytest.importorskip("adbc_driver_postgresql")
    if not (found := sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))):
        pytest.skip("PostgreSQL is not installed")
    user = "postgres" if os.getuid() == 0 else None  # it refuses to run as root
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:

        def tool(name, *arguments):
            command = [found[-1].with_name(name), "-D", "data", *arguments]
            subprocess.run(command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        for path in (folder, Path(folder, "password")) if user else ():
            shutil.chown(path, user)
        tool(
            "initdb",
            "-U",
            "actuary",
            "--pwfile=password",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--locale=C",
            "-N",
        )
        options = f"-h 127.0.0.1 -p {port} -k '' -F"
        tool("pg_ctl", "-l", "log", "-o", options, "-w", "start")
        try:
            yield Server(port)
        finally:
            tool("pg_ctl", "-m", "immediate", "stop")
