#!/usr/bin/env python3
"""Installs the package in Debian 12 under QEMU, and tests it across three boots: run.py BINARY."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from machine import GuestLost, Machine

HERE = Path(__file__).resolve().parent
TIME_LIMIT_SECONDS = 40 * 60

# A step is a file in steps/ and a function in it.
SETUP = [
    "units install_the_package",
    "nfs_store start_the_server",
    "units start_everything",
    "nfs_export export_a_mount",
]
BEFORE_SHUTDOWN = [
    "durability leave_splits_open",
]
AFTER_SHUTDOWN = [
    "units everything_came_up",
    "durability shutdown_lost_nothing",
    "units timers_start_their_services",
    "nfs_store doctor_names_each_wrong_option",
    "nfs_store two_hosts_commit_one_diamond",
    "nfs_store a_forced_race_loses_no_write",
    "nfs_store a_free_race_loses_no_write",
    "nfs_store readers_see_a_record_that_is_being_swapped",
    "nfs_export handles_outlive_the_inodes",
    "btrfs listings_miss_no_record",
    "upgrade systemctl_reload_keeps_open_files",
    "upgrade a_package_upgrade_keeps_open_files",
    "units the_worker_builds",
    "durability write_and_fsync",
]
AFTER_POWER_OFF = [
    "units everything_came_up",
    "durability power_off_lost_nothing",
]


def output_of(*command) -> str:
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE).stdout.strip()


def make_later_version(package: Path, later: Path):
    """The same files under a greater version, so that dpkg takes it for an upgrade."""
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch) / "root"
        output_of("dpkg-deb", "--raw-extract", package, root)
        output_of("sed", "-i", "/^Version:/s/$/+later/", root / "DEBIAN/control")
        output_of("dpkg-deb", "-Znone", "--build", root, later)


def make_disks(binary: Path, work: Path) -> Path:
    """Puts root.img and test.img in `work`, and returns the directory of the kernel."""
    package = Path(output_of(HERE.parents[1] / "scripts/build-deb", binary, work))
    image = Path(output_of(HERE / "build-image", package))
    output_of("cp", "--sparse=always", "--reflink=auto", image / "root.img", work)
    files = work / "test"
    shutil.copytree(HERE, files)
    shutil.copy(package, files / "facetfs.deb")
    make_later_version(package, files / "later.deb")
    output_of("mke2fs", "-q", "-t", "ext4", "-d", files, work / "test.img", "1G")
    return image


def run_steps(machine: Machine, steps: list[str]) -> list[str]:
    """Returns those that failed. The others still run, because a boot costs much."""
    failed = []
    for step in steps:
        print(f"{step} ... ", end="", flush=True)
        started = time.monotonic()
        status, output = machine.run(f"/test/step {step}")
        print("FAILED" if status else "ok", f"({time.monotonic() - started:.0f} s)", flush=True)
        if status:
            print(output, flush=True)
            failed.append(step)
    return failed


def run_boots(image: Path, work: Path) -> list[str]:
    deadline = time.monotonic() + TIME_LIMIT_SECONDS
    print("First boot", flush=True)
    with Machine(image, work, deadline) as machine:
        machine.wait_for_agent()
        if failed := run_steps(machine, SETUP):
            return failed
        failed += run_steps(machine, BEFORE_SHUTDOWN)
        machine.shut_down()
    print("After a shutdown", flush=True)
    with Machine(image, work, deadline) as machine:
        machine.wait_for_agent()
        failed += run_steps(machine, AFTER_SHUTDOWN)
    print("After a power-off", flush=True)
    with Machine(image, work, deadline) as machine:
        machine.wait_for_agent()
        failed += run_steps(machine, AFTER_POWER_OFF)
    return failed


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    if os.geteuid() != 0:
        sys.exit("Making the guest's root needs root.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    with tempfile.TemporaryDirectory(prefix="facetfs-guest-") as scratch:
        work = Path(scratch)
        image = make_disks(Path(sys.argv[1]), work)
        try:
            failed = run_boots(image, work)
        except GuestLost as cause:
            print("\nThe end of the console:", output_of("tail", "-n", "80", work / "console.log"), sep="\n")
            sys.exit(str(cause))
    if failed:
        sys.exit("Failed: " + ", ".join(failed))
    print("Every step passed.")


if __name__ == "__main__":
    main()
