"""PostgreSQL, Redis and nginx from the system's packages, started on loopback for a test."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from glob import glob
from pathlib import Path
from uuid import uuid4

import pytest

from limitbot.sandbox.process import free_port


def missing(what):
    # In CI a skip would hide that the install step had failed.
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(name):
    folders = [os.environ["PATH"], "/usr/sbin", *sorted(glob("/usr/lib/postgresql/*/bin"))]
    return shutil.which(name, path=os.pathsep.join(folders)) or missing(name)


@contextmanager
def serving(command, port):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        for _ in range(200):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.05)
        yield
    finally:
        process.terminate()
        process.wait()


@contextmanager
def redis():
    port = free_port()
    with serving(
        [program("redis-server"), "--bind", "127.0.0.1", "--port", str(port), "--save", ""], port
    ):
        yield port


class Postgres:
    def __enter__(self):
        initdb = program("initdb")
        self.port = free_port()
        self._directory = Path(tempfile.mkdtemp(prefix="limitbot-postgres-"))
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self._directory, self._user)
        self._run(
            initdb, "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "-N"
        )
        self.control("start")
        return self

    def __exit__(self, *_):
        self.control("stop")
        shutil.rmtree(self._directory)

    def _run(self, *command):
        subprocess.run(
            command, cwd=self._directory, user=self._user, check=True, stdout=subprocess.DEVNULL
        )

    def control(self, action):
        options = f"-h 127.0.0.1 -p {self.port} -k {self._directory} -c fsync=off"
        self._run(
            program("pg_ctl"), "-D", "data", "-l", "log", "-o", options, "-m", "fast", "-w", action
        )

    def new_database(self):
        name = f"db{uuid4().hex}"
        self._run(
            program("createdb"), "-h", "127.0.0.1", "-p", str(self.port), "-U", "postgres", name
        )
        return name

    def new_url(self):
        return f"postgres://postgres@127.0.0.1:{self.port}/{self.new_database()}"
