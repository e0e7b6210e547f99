#!/bin/bash
# Runs in the guest. Takes one command a line from machine.py, and answers with its status and output.
port=/dev/virtio-ports/agent
until [ -e $port ]; do sleep 1; done
exec 3<> $port
export HOME=/root
echo ready >&3
while read -r command <&3; do
    # A new file each time, because what a command leaves running still has the old one open.
    output=$(mktemp -p /run)
    timeout --foreground --kill-after 10 600 bash -c "$command" < /dev/null > "$output" 2>&1 3>&-
    echo "$? $(base64 -w0 "$output")" >&3
done
