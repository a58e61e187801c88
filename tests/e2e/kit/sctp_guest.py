"""Runs as the only process of a user-mode Linux guest: one end of a real SCTP association.

It plays scripts that appear in its working folder as 0.in, 1.in and so on. A script lists
messages in hex with their senders. The guest sends its own, receives the others, and writes what
it received and the kernel's SCTP counters to 0.out, 1.out and so on.
"""

import itertools
import json
import os
import socket
import struct
import subprocess
import time
from pathlib import Path

SCTP_NODELAY, SCTP_DEFAULT_SEND_PARAM = 3, 10
# Quick timers keep the tests short. The patience outlasts a restart on a busy machine.
SYSCTLS = {
    "cookie_hmac_alg": "none",
    "rto_min": 100,
    "rto_initial": 200,
    "rto_max": 500,
    "sack_timeout": 20,
    "association_max_retrans": 200,
    "max_init_retransmits": 200,
}


def boot(job):
    commands = [
        "mount -n -t proc proc /proc",
        f"modprobe -d {Path.cwd()} sctp",
        "ip link set eth0 up",
        *(f"ip address add {address}/24 dev eth0" for address in job["addresses"]),
    ]
    for command in commands:
        subprocess.run(command.split(), check=True)
    for name, value in (SYSCTLS | job["sysctls"]).items():
        Path("/proc/sys/net/sctp", name).write_text(str(value))


def associate(job):
    end = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP)
    end.setsockopt(socket.IPPROTO_SCTP, SCTP_NODELAY, 1)
    if job["receive_buffer"]:
        end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, job["receive_buffer"])
    if job["side"] == "core":
        end.bind(("0.0.0.0", job["port"]))
        end.listen()
        Path("listening").touch()
        end = end.accept()[0]
    else:
        end.connect((job["core"], job["port"]))
    stream_and_ppid = struct.pack("H6xI20x", 1, socket.htonl(job["ppid"]))
    end.setsockopt(socket.IPPROTO_SCTP, SCTP_DEFAULT_SEND_PARAM, stream_and_ppid)
    return end


def receive(end):
    message, flags = b"", 0
    while not flags & socket.MSG_EOR:
        piece, _, flags, _ = end.recvmsg(1 << 17)
        assert piece, "the association ended"
        message += piece
    return message


def main():
    job = json.loads(Path("job.json").read_text())
    boot(job)
    end = associate(job)
    for number in itertools.count():
        while not (script := Path(f"{number}.in")).exists():
            time.sleep(0.02)
        received = []
        for sender, message in json.loads(script.read_text()):
            if sender == job["side"]:
                end.sendall(bytes.fromhex(message))
            else:
                received.append(receive(end).hex())
        counters = dict(map(str.split, Path("/proc/net/sctp/snmp").read_text().splitlines()))
        with open("out", "w") as out:
            json.dump({"received": received, "counters": counters}, out)
            out.flush()
            os.fsync(out)
        os.rename("out", f"{number}.out")


if __name__ == "__main__":
    main()
