"""Apache Kafka and Redis on loopback, without Docker: `make servers`, `make servers-down`, and the tests."""

import fcntl
import hashlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from sensieve.core.errors import SensieveError
from sensieve.demo.servers import LOOPBACK, STOP_SECONDS, Process, free_port, listening, store

POM = Path(__file__).resolve().with_name("pom.xml")
HOME = POM.parents[2] / ".servers"
PORTS = {"kafka": 9092, "redis": 6379}
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
CLUSTER_ID = "c2Vuc2lldmUtbG9jYWwtMQ"  # any 16 bytes in base64
JAVA_NEEDED = 17


def missing_for_kafka():
    """What this machine lacks to run Apache Kafka, or None."""
    if not shutil.which("java") or not shutil.which("mvn"):
        return f"Java {JAVA_NEEDED} and Maven"
    version = re.search(r'version "(\d+)', subprocess.run(["java", "-version"], capture_output=True, text=True).stderr)
    return None if version and int(version[1]) >= JAVA_NEEDED else f"Java {JAVA_NEEDED} or later"


def kafka_jars():
    jars = HOME / f"jars-{hashlib.sha256(POM.read_bytes()).hexdigest()[:8]}"
    HOME.mkdir(exist_ok=True)
    with (HOME / "jars.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the test processes all come here at once
        if not jars.exists():
            partial = jars.with_suffix(".partial")
            _run(["mvn", "--quiet", "--batch-mode", "--file", POM, COPY_JARS, f"-DoutputDirectory={partial}"])
            partial.rename(jars)
    return jars


def apache_kafka(folder, port, listeners=None, more_settings=None, java_options=()):
    """One KRaft node, with further `listeners` by protocol. A folder that was used before keeps its topics."""
    controller = f"{LOOPBACK}:{free_port()}"
    ports = {"PLAINTEXT": port, **(listeners or {})}
    addresses = ",".join(f"{protocol}://{LOOPBACK}:{number}" for protocol, number in ports.items())
    settings = {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@{controller}",
        "controller.listener.names": "CONTROLLER",
        "listeners": f"{addresses},CONTROLLER://{controller}",
        "advertised.listeners": addresses,
        "listener.security.protocol.map": ",".join(["CONTROLLER:PLAINTEXT", *(f"{name}:{name}" for name in ports)]),
        "log.dirs": "kafka-data",
        "offsets.topic.replication.factor": 1,
        "offsets.topic.num.partitions": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 1,
        "group.initial.rebalance.delay.ms": 0,
        **(more_settings or {}),
    }
    properties, log = folder / "kafka.properties", folder / "kafka.log"
    properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    java = ["java", "-Xmx1g", "-XX:+UseSerialGC", *java_options, "-cp", f"{kafka_jars()}/*"]
    if not (folder / "kafka-data" / "meta.properties").exists():
        _run([*java, "kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", properties], folder)
    log.unlink(missing_ok=True)
    broker = Process([*java, "kafka.Kafka", properties], log)
    return broker.wait_until(lambda: "Kafka Server started" in log.read_text(errors="replace"))


def up():
    if missing := missing_for_kafka():
        raise SensieveError(f"Apache Kafka needs {missing}; install them, or try make demo, which needs only Python")
    HOME.mkdir(exist_ok=True)
    starts = {"kafka": apache_kafka, "redis": lambda folder, port: store(folder, port, "--appendonly", "yes")}
    with ExitStack() as unless_all_start:
        for name, port in PORTS.items():
            if _pid(name) is None:
                if listening(port):
                    raise SensieveError(f"something else listens on {LOOPBACK}:{port}; stop it, or use it as it is")
                pid = unless_all_start.enter_context(starts[name](HOME, port)).child.pid
                (HOME / f"{name}.pid").write_text(f"{pid} {_started(pid)}")
            print(f"{name} is on {LOOPBACK}:{port}; its data and log are in {HOME.name}/")
        unless_all_start.pop_all()


def down():
    for name in PORTS:
        if (pid := _pid(name)) is not None:
            os.kill(pid, signal.SIGTERM)
            deadline = time.monotonic() + STOP_SECONDS
            while _pid(name) is not None:
                if time.monotonic() > deadline:
                    os.kill(pid, signal.SIGKILL)
                time.sleep(0.1)
            print(f"{name} stopped")
        (HOME / f"{name}.pid").unlink(missing_ok=True)


def _pid(name):
    """The server that `up` started, if it still runs. Its start time tells it from a later user of the number."""
    file = HOME / f"{name}.pid"
    pid, _, started = file.read_text().partition(" ") if file.exists() else ("", "", "")
    return int(pid) if pid and _started(pid) == started else None


def _started(pid):
    ps = subprocess.run(["ps", "-o", "stat=,lstart=", "-p", str(pid)], capture_output=True, text=True).stdout.split()
    return " ".join(ps[1:]) if ps and not ps[0].startswith("Z") else None


def _run(command, folder=None):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise SensieveError(f"{command[0]} failed:\n{(result.stdout + result.stderr)[-2000:]}")


if __name__ == "__main__":
    try:
        {"up": up, "down": down}[sys.argv[1]]()
    except SensieveError as error:
        sys.exit(f"servers: {error}")
