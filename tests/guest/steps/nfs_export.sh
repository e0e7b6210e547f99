# shellcheck shell=bash
# A read-only mount that the kernel's NFS server exports, as for diskless clients.

export_a_mount() {
    mkdir -p tree/usr/lib/deep /srv/export
    for name in dropped reloaded remounted; do
        head -c 300K /dev/urandom > tree/usr/lib/deep/$name
    done
    ln -s usr/lib tree/lib
    facetfs repo create --store /srv/store --repo root
    facetfs bundle upload --store /srv/store --repo root --path tree -m Root > id
    echo '/srv/store /srv/export facetfs ro,allow_other 0 0' >> /etc/fstab
    echo '/srv/export 127.0.0.1(ro,fsid=1,no_subtree_check,no_root_squash)' >> /etc/exports
}

inodes_held() {
    facetfs status --json --store /srv/store | json "next(m['inodes'] for m in it['mounts'] if m['path'] == '/srv/export')"
}

# Otherwise the kernel would answer for the handles by itself. It may keep the five directories down to the bundle.
server_forgets_inodes() {
    exportfs -f
    echo 3 > /proc/sys/vm/drop_caches
    [ "$(inodes_held)" -le 5 ]
}

# An open file or directory on NFS is only its handle: the client cannot look it up again by name.
# NFS 4 gets a directory, because its server would keep the inode of an open file.
handles_outlive_the_inodes() {
    local bundle v3_directory v4_directory dropped reloaded remounted
    bundle=/srv/export/repos/root/bundles/$(cat id)
    mkdir -p v3 v4
    mount -t nfs -o vers=3,ro,noac "127.0.0.1:$bundle" v3
    mount -t nfs -o vers=4.2,ro,noac "127.0.0.1:$bundle" v4
    exec {v3_directory}< v3/lib/deep {v4_directory}< v4/lib/deep
    exec {dropped}< v3/lib/deep/dropped {reloaded}< v3/lib/deep/reloaded {remounted}< v3/lib/deep/remounted
    stat -c %i v3/lib/deep/* > numbers
    [ "$(inodes_held)" -gt 5 ]

    eventually server_forgets_inodes
    cmp tree/lib/deep/dropped - <&"$dropped"
    expect "$(ls tree/lib/deep)" ls "/dev/fd/$v4_directory/"

    facetfs reload /srv/export
    eventually server_forgets_inodes
    cmp tree/lib/deep/reloaded - <&"$reloaded"

    # The server depends on the mounts of fstab that it exports, so each command acts on both.
    local daemon
    daemon=$(daemon_of /srv/export /srv/store)
    systemctl stop srv-export.mount
    systemctl start nfs-server.service
    [ "$(daemon_of /srv/export /srv/store)" != "$daemon" ]
    echo 3 > /proc/sys/vm/drop_caches
    diff -r tree/lib/deep "/dev/fd/$v4_directory/"
    cmp tree/lib/deep/remounted - <&"$remounted"
    expect "$(cat numbers)" stat -c %i "/dev/fd/$v3_directory"/*

    diff -r --no-dereference tree v3
    diff -r --no-dereference tree v4
    exec {v3_directory}<&- {v4_directory}<&- {dropped}<&- {reloaded}<&- {remounted}<&-
    umount v3 v4
}
