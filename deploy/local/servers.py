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
from sensieve.demo.processes import STOP_SECONDS
from sensieve.demo.servers import LOOPBACK, Server, free_ports, listening, on_same_ports, store

REPOSITORY = Path(__file__).resolve().parent.parent.parent
POM = Path(__file__).resolve().with_name("pom.xml")  # lists Kafka's jars for Maven
HOME = REPOSITORY / ".servers"  # the jars, and the data, logs and process ids of `make servers`
PORTS = {"kafka": 9092, "redis": 6379}  # where Sensieve looks by default, so `make servers` takes no others
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
CLUSTER_ID = "c2Vuc2lldmUtbG9jYWwtMQ"  # any 16 bytes in base64
JAVA_NEEDED = 17
# The lines of a stack trace that name an exception, or the JVM's own complaints. Kafka goes on logging long after them.
JAVA_ERRORS = r"^(Caused by: |Exception in thread |[\w.$]+(Exception|Error)\b|Error|Unrecognized )"


def missing_for_kafka():
    """Return what this machine lacks to run Apache Kafka, or None."""
    if not shutil.which("java") or not shutil.which("mvn"):
        return f"Java {JAVA_NEEDED} and Maven"
    banner = subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(?P<major>\d+)', banner)
    if version and int(version["major"]) >= JAVA_NEEDED:
        return None
    return f"Java {JAVA_NEEDED} or later"


def kafka_jars():
    """Return the folder of Kafka's jars. Maven fetches them once for each version of the POM."""
    pom_hash = hashlib.sha256(POM.read_bytes()).hexdigest()[:8]
    jars = HOME / f"jars-{pom_hash}"
    HOME.mkdir(exist_ok=True)
    with (HOME / "jars.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the test processes all come here at once
        if not jars.exists():
            partial = jars.with_suffix(".partial")
            _run(["mvn", "--quiet", "--batch-mode", "--file", POM, COPY_JARS, f"-DoutputDirectory={partial}"])
            partial.rename(jars)
    return jars


def apache_kafka(folder, port, listeners=None, more_settings=None, java_options=()):
    """Start one KRaft node, and wait until it is ready. A folder that was used before keeps its topics.

    `port` is open to all, and `listeners` gives further ports by protocol. No client needs the controller's port, so
    each call chooses a new one.
    """
    ports = {"PLAINTEXT": port, **(listeners or {})}
    settings = _kafka_settings(ports) | (more_settings or {})
    properties = folder / "kafka.properties"
    properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))

    java = ["java", "-Xmx1g", "-XX:+UseSerialGC", *java_options, "-cp", f"{kafka_jars()}/*"]
    if not (folder / "kafka-data" / "meta.properties").exists():
        _run([*java, "kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", properties], folder)

    log = folder / "kafka.log"
    log.unlink(missing_ok=True)
    broker = Server([*java, "kafka.Kafka", properties], log, port, error_pattern=JAVA_ERRORS)
    return broker.wait_until_it_says("Kafka Server started")


def up():
    """Start each server that is not running yet, and leave it running. If one fails, stop those just started."""
    missing = missing_for_kafka()
    if missing:
        raise SensieveError(
            f"Apache Kafka needs {missing}", fix="install them, or try make demo, which needs only Python"
        )
    HOME.mkdir(exist_ok=True)
    with ExitStack() as unless_all_start:
        for name, port in PORTS.items():
            if _running_pid(name) is None:
                server = unless_all_start.enter_context(_start(name, port))
                pid = server.child.pid
                _pid_file(name).write_text(f"{pid} {_start_time(pid)}")
            print(f"{name} is on {LOOPBACK}:{port}; its data and log are in {HOME.name}/")
        unless_all_start.pop_all()


def down():
    """Stop the servers that `up` started."""
    for name in PORTS:
        pid = _running_pid(name)
        if pid is not None:
            os.kill(pid, signal.SIGTERM)
            deadline = time.monotonic() + STOP_SECONDS
            while _running_pid(name) is not None:
                if time.monotonic() > deadline:
                    os.kill(pid, signal.SIGKILL)
                time.sleep(0.1)
            print(f"{name} stopped")
        _pid_file(name).unlink(missing_ok=True)


def _kafka_settings(ports):
    """Return the settings of a single node that listens on these ports, which are given by protocol."""
    candidates = free_ports(len(ports) + 1)  # the given ports are still free, so they may be among these
    controller_port = next(port for port in candidates if port not in ports.values())
    controller = f"{LOOPBACK}:{controller_port}"
    addresses = ",".join(f"{protocol}://{LOOPBACK}:{port}" for protocol, port in ports.items())
    protocols = ",".join(f"{protocol}:{protocol}" for protocol in ports)
    return {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@{controller}",
        "controller.listener.names": "CONTROLLER",
        "listeners": f"{addresses},CONTROLLER://{controller}",
        "advertised.listeners": addresses,
        "listener.security.protocol.map": f"CONTROLLER:PLAINTEXT,{protocols}",
        "log.dirs": "kafka-data",
        "offsets.topic.replication.factor": 1,
        "offsets.topic.num.partitions": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 1,
        "group.initial.rebalance.delay.ms": 0,
    }


def _start(name, port):
    if listening(port):
        raise SensieveError(f"something else listens on {LOOPBACK}:{port}", fix="stop it, or use it as it is")
    if name == "kafka":
        return on_same_ports(lambda: apache_kafka(HOME, port))
    return on_same_ports(lambda: store(HOME, port, "--appendonly", "yes"))


def _pid_file(name):
    return HOME / f"{name}.pid"


def _running_pid(name):
    """Return the process id of the server that `up` started, or None if it has ended.

    The start time tells the server from a later process that was given the same id.
    """
    if not _pid_file(name).exists():
        return None
    pid, _, start_time = _pid_file(name).read_text().partition(" ")
    if pid and _start_time(pid) == start_time:
        return int(pid)
    return None


def _start_time(pid):
    """Return when this process started, in the words of `ps`, or None if it has ended."""
    answer = subprocess.run(["ps", "-o", "stat=,lstart=", "-p", str(pid)], capture_output=True, text=True).stdout
    if not answer.strip():
        return None
    state, *start_time = answer.split()
    if state.startswith("Z"):  # a zombie
        return None
    return " ".join(start_time)


def _run(command, folder=None):
    """Run a command to its end. If it fails, raise an error with the end of its output."""
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if result.returncode != 0:
        output = result.stdout + result.stderr
        raise SensieveError(f"{command[0]} failed with status {result.returncode}:\n{output[-2000:]}")


if __name__ == "__main__":
    _, action = sys.argv
    try:
        {"up": up, "down": down}[action]()
    except SensieveError as error:
        sys.exit(f"servers: {error}")
