# shellcheck shell=bash
# The package, its units and fstab lines, set up as the manual says.
#
# The units use a store on NFS, which comes up late and goes down early. /srv/fstab has one on the root disk.

units=(facetfs-mount@srv-unit.service facetfs-worker.service facetfs-gc.timer facetfs-boot-sync.timer)
kernel=/srv/boot/control/amd64/generic/lab/boot-kernel

install_the_package() {
    expect running systemctl is-system-running --wait
    [[ $(uname -r) == 6.1.* ]]
    dpkg --install /test/facetfs.deb
}

# Offers a kernel with this text, under a version later than any before.
fill_mirror() {
    mkdir -p /srv/mirror/streams/v1
    echo "$1" > /srv/mirror/vmlinuz
    local digest
    digest=$(sha256sum < /srv/mirror/vmlinuz | cut -c-64)
    cat > /srv/mirror/streams/v1/index.json <<END
{"format": "index:1.0", "index": {"lab": {"format": "products:1.0", "path": "streams/v1/lab.json"}}}
END
    cat > /srv/mirror/streams/v1/lab.json <<END
{"format": "products:1.0", "products": {"lab:amd64": {"arch": "amd64", "release": "lab", "versions": {
  "$EPOCHSECONDS": {"items": {"boot-kernel": {"path": "vmlinuz", "sha256": "$digest"}}}}}}}
END
    cp /srv/mirror/vmlinuz offered
}

start_everything() {
    echo 'store: /net/shared/store' >> /etc/facetfs/config.yaml
    echo 'sources: [{url: /srv/mirror}]' > /etc/facetfs/boot.yaml
    echo 'FACETFS_CONTRIBUTOR_NAME="From the env file"' >> /etc/facetfs/env
    facetfs init
    facetfs init --store /srv/store
    fill_mirror 'first kernel'
    systemctl start facetfs-boot-sync.service

    mkdir /srv/fstab /srv/boot
    cat >> /etc/fstab <<END
/srv/store /srv/fstab facetfs allow_other 0 0
/net/shared/store /srv/boot facetfs ro,allow_other,subdir=boot,pin=boot,_netdev,x-systemd.requires-mounts-for=/net/shared 0 0
END
    systemctl daemon-reload
    systemctl start srv-fstab.mount srv-boot.mount
    systemctl enable --now "${units[@]}"
    cmp offered $kernel
}

everything_came_up() {
    systemctl is-system-running --wait || fail "$(systemctl --failed)"
    for unit in "${units[@]}" srv-fstab.mount srv-boot.mount; do
        expect active systemctl is-active "$unit"
    done
    # A unit that starts before its store is there fails once, and a restart would hide that.
    expect 0 systemctl show --value -p NRestarts facetfs-mount@srv-unit.service
    expect 0 systemctl show --value -p NRestarts facetfs-worker.service
    for point in /srv/unit /srv/fstab /srv/boot; do
        expect fuse.facetfs findmnt -no FSTYPE $point
    done
    expect "$(cat offered)" setpriv --reuid nobody --regid nogroup --clear-groups cat $kernel
}

# Makes a timer elapse once more, a second from now, and waits for its service to succeed.
hasten() {
    local before
    before=$(systemctl show --value -p ExecMainExitTimestampMonotonic "$1.service")
    mkdir -p "/run/systemd/system/$1.timer.d"
    printf '[Timer]\nOnActiveSec=1s\nRandomizedDelaySec=0\nAccuracySec=1s\n' > "/run/systemd/system/$1.timer.d/soon.conf"
    systemctl daemon-reload
    systemctl restart "$1.timer"
    eventually has_run_since "$1.service" "$before"
    expect success systemctl show --value -p Result "$1.service"
}

has_run_since() {
    [ "$(systemctl show --value -p ExecMainExitTimestampMonotonic "$1")" -gt "$2" ]
}

timers_start_their_services() {
    for timer in facetfs-gc.timer facetfs-boot-sync.timer; do
        [ -n "$(systemctl show --value -p NextElapseUSecRealtime $timer)" ] || fail "$timer will never elapse"
    done

    fill_mirror 'second kernel'
    hasten facetfs-boot-sync
    eventually cmp --quiet offered $kernel

    # What a writer that crashed long ago would have left.
    local leftover=/net/shared/store/tmp/0123456789abcdef01234567
    touch -d '30 days ago' $leftover
    hasten facetfs-gc
    [ ! -e $leftover ]
}

the_worker_builds() {
    cat > packages.yaml <<'END'
project: guest
packages:
  first: {command: 'echo "$FACETFS_CONTRIBUTOR_NAME" > "$FACETFS_OUT/name"'}
  second: {build_deps: [first], command: 'cp "$FACETFS_DEPS/first/name" /proc/self/cgroup "$FACETFS_OUT"'}
END
    local group
    group=$(facetfs job submit --graph packages.yaml)
    facetfs job status "$group" --wait
    local files=/srv/unit/jobs/$group/second/artifact/files
    eventually test -e "$files/name"
    expect 'From the env file' cat "$files/name"
    grep facetfs-worker.service "$files/cgroup"
}
