"""Run a command under Open MPI with one rank on each of two pretend hosts, which talk over TCP.

python tests/two_hosts.py COMMAND...

Each host is a network namespace with a host name of its own. They hang from a bridge inside a further namespace, so
nothing reaches the real network, and all of it vanishes with the job. Exits 77 without the privileges for that.
"""

import os
import subprocess
import sys

HOSTS = {"192.0.2.11": "host1", "192.0.2.12": "host2"}
MYSELF = [sys.executable, os.path.abspath(__file__)]


def lay_network():
    steps = ["link set lo up", "link add hub type bridge", "address add 192.0.2.1/24 dev hub", "link set hub up"]
    for address, host in HOSTS.items():
        steps += [
            f"netns add {host}",
            f"link add to-{host} up master hub type veth peer name cable netns {host}",
            f"-netns {host} address add {address}/24 dev cable",
            f"-netns {host} link set cable up",
            f"-netns {host} link set lo up",
        ]
    # A private /run keeps the namespaces' names off the real machine.
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/run"], check=True)
    for step in steps:
        subprocess.run(["ip", *step.split()], check=True)


def launch(command):
    settings = {
        "plm_rsh_agent": " ".join([*MYSELF, "--login"]),
        "plm_rsh_no_tree_spawn": "1",
        "btl": "self,tcp",
    }
    os.environ.update({f"OMPI_MCA_{name}": value for name, value in settings.items()})
    os.execvp("mpirun", ["mpirun", "--host", ",".join(HOSTS), "-n", str(len(HOSTS)), *command])


def main(first, *rest):
    if first == "--login":
        # mpirun calls this in place of ssh, with the address and a shell command.
        host, line = HOSTS[rest[0]], " ".join(rest[1:])
        os.execvp("ip", ["ip", "netns", "exec", host, "unshare", "--uts", "sh", "-c", f"hostname {host} && {line}"])
    if first == "--isolated":
        try:
            lay_network()
        except subprocess.CalledProcessError:
            sys.exit(77)
        launch(rest)
    isolate = ["unshare", "--net", "--mount"]
    if subprocess.run([*isolate, "true"]).returncode:
        sys.exit(77)
    os.execvp("unshare", [*isolate, *MYSELF, "--isolated", first, *rest])


if __name__ == "__main__":
    main(*sys.argv[1:])
