"""Child processes that serve HTTP on loopback."""

import random
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

from limitbot.sandbox import SandboxError

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_given_out: set[int] = set()


def free_port() -> int:
    """Below the range that outgoing connections use, so it stays free across a restart."""
    while True:
        port = random.SystemRandom().randrange(10_000, 30_000)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            if port not in _given_out:
                _given_out.add(port)
                return port


class Service:
    """`python <arguments>`, which is up once `/health` on its port answers 200."""

    def __init__(self, arguments: list[str], port: int, log: Path) -> None:
        self.arguments = arguments
        self.port = port
        self.url = f"http://127.0.0.1:{port}"
        self.log = log
        self.process: subprocess.Popen[bytes] | None = None

    def spawn(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, *self.arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.log.parent,
            )

    def wait(self, seconds: float = 120) -> None:
        give_up = time.monotonic() + seconds
        while self.process and self.process.poll() is None and time.monotonic() < give_up:
            with suppress(OSError), _DIRECT.open(f"{self.url}/health", timeout=5):
                return
            time.sleep(0.05)
        tail = self.log.read_text(errors="replace")[-3000:] if self.log.exists() else ""
        raise SandboxError(f"The process did not start. Its {self.log.name} ends:\n{tail}")

    def start(self) -> None:
        self.spawn()
        self.wait()

    def stop(self, *, kill: bool = False) -> int | None:
        """Returns the exit code."""
        process, self.process = self.process, None
        if not process:
            return None
        if not kill:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                return process.wait(15)
        process.kill()
        return process.wait()
