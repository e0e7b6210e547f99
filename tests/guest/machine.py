"""One boot of the guest in QEMU, and the channel to agent.sh in it."""

import base64
import socket
import subprocess
import time
from pathlib import Path

# fsck.repair: after a power-off there is nobody at the console to agree to a repair.
KERNEL_OPTIONS = "root=/dev/vda console=ttyS0 panic=-1 quiet systemd.show_status=1 fsck.repair=yes mitigations=off"


class GuestLost(Exception):
    """The guest has stopped, or has run past the time limit."""


class Machine:
    """Leaving the `with` block cuts the power: the guest loses whatever it has not sent to its disk."""

    def __init__(self, image: Path, work: Path, deadline: float):
        self.deadline = deadline
        self.channel, their_end = socket.socketpair()
        self.replies = self.channel.makefile("rb")
        options = [
            ("-accel", "tcg"),
            ("-cpu", "qemu64"),
            ("-smp", "1"),
            ("-m", "1536"),
            ("-display", "none"),
            ("-nic", "none"),
            ("-kernel", image / "vmlinuz"),
            ("-initrd", image / "initrd.img"),
            ("-append", KERNEL_OPTIONS),
            ("-drive", "if=virtio,format=raw,file=root.img,cache=unsafe"),
            ("-drive", "if=virtio,format=raw,file=test.img,readonly=on"),
            ("-device", "virtio-rng-pci"),
            ("-chardev", "file,id=console,path=console.log,append=on"),
            ("-serial", "chardev:console"),
            ("-chardev", f"socket,id=agent,fd={their_end.fileno()}"),
            ("-device", "virtio-serial-pci"),
            ("-device", "virtserialport,chardev=agent,name=agent"),
        ]
        # With setpriv, QEMU ends even if this process is killed.
        command = ["setpriv", "--pdeathsig", "KILL", "qemu-system-x86_64", "-nodefaults", "-no-reboot"]
        for flag, value in options:
            command += [flag, str(value)]
        with their_end:
            self.qemu = subprocess.Popen(command, cwd=work, stdin=subprocess.DEVNULL, pass_fds=[their_end.fileno()])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.qemu.kill()
        self.qemu.wait()
        self.replies.close()
        self.channel.close()

    def wait_for_agent(self):
        self._read_line()

    def run(self, command: str) -> tuple[int, str]:
        """Runs one line of shell as root, and returns its status and output."""
        self._send_line(command)
        status, _, output = self._read_line().partition(b" ")
        return int(status), base64.b64decode(output).decode(errors="replace")

    def shut_down(self):
        """The way down of `systemctl reboot`. QEMU ends where the firmware would take over."""
        self._send_line("systemctl reboot")
        try:
            self.qemu.wait(self._seconds_left())
        except subprocess.TimeoutExpired:
            raise GuestLost("the time limit passed while the guest was shutting down") from None

    def _seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.01)

    def _send_line(self, line: str):
        try:
            self.channel.sendall(line.encode() + b"\n")
        except OSError as cause:
            raise GuestLost(f"the guest has stopped: {cause}") from None

    def _read_line(self) -> bytes:
        self.channel.settimeout(self._seconds_left())
        try:
            line = self.replies.readline()
        except OSError as cause:
            raise GuestLost(f"no answer from the guest: {cause}") from None
        if not line:
            raise GuestLost("the guest has stopped")
        return line.rstrip()
