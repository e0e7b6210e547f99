# shellcheck shell=bash
# Open splits across a shutdown and a power-off, in a mount from fstab and in one from a unit.

declare -A store_of=([fstab]=/srv/store [unit]=/net/shared/store)

# Stores the files that writer.py edits, and has it make `expected` from a copy of them.
store_base() {
    mkdir base
    for name in edited-and-open edited-and-closed shortened mapped replaced removed untouched; do
        head -c 2M /dev/urandom > base/$name
    done
    cp -a base expected
    /test/writer.py expected exit
    for store in "${store_of[@]}"; do
        facetfs repo create --store "$store" --repo kept
        facetfs bundle upload --store "$store" --repo kept --path base -m Base --label base
    done
}

# start_writer MOUNT DIAMOND MODE [PROPERTIES...]: a service that nothing orders against the mount.
start_writer() {
    local split=/srv/$1/repos/kept/diamonds/$2/splits/open ready=/run/ready-$1-$2
    facetfs diamond initialize --store "${store_of[$1]}" --repo kept --diamond "$2" --base base
    mkdir "$split"
    systemd-run --unit "writer-$1-$2" "${@:4}" /test/writer.py "$split" "$3" "$ready"
    eventually test -e "$ready"
}

# assert_whole MOUNT DIAMOND: the split is back, and a host that has only the store gets the same from its commit.
assert_whole() {
    local split=/srv/$1/repos/kept/diamonds/$2/splits/open bundle
    diff -r --no-dereference expected "$split"
    bundle=$(facetfs commit "$split" -m "$2")
    facetfs bundle download --store "${store_of[$1]}" --state-dir "state-$1-$2" \
        --repo kept --bundle "$bundle" --destination "copy-$1-$2"
    diff -r --no-dereference expected "copy-$1-$2"
    expect 2 stat -c %h "copy-$1-$2/linked"
}

leave_splits_open() {
    store_base
    for mount in fstab unit; do
        start_writer $mount prompt no-fsync
        # This one ignores the signal that stops it, so the mount is still in use when its own turn comes.
        start_writer $mount stubborn no-fsync -p KillSignal=SIGCONT -p TimeoutStopSec=15s
    done
    # And this one outlives every unit, as a program left over from a login does.
    start_writer fstab leftover no-fsync -p KillMode=none
}

shutdown_lost_nothing() {
    journalctl --boot -1 --no-pager > last-boot
    if grep -E '(facetfs|srv-).*(timed out|SIGKILL)|facetfs-.*Failed with result' last-boot; then
        fail 'a unit did not stop cleanly'
    fi
    for mount in fstab unit; do
        assert_whole $mount prompt
        assert_whole $mount stubborn
    done
    assert_whole fstab leftover
}

nothing_waits_to_upload() {
    [ "$(facetfs status --json --store /srv/store | json "sum(m['waiting_files'] for m in it['mounts'])")" = 0 ]
}

# The power goes as soon as this returns.
write_and_fsync() {
    # From here on, the kernel writes only what somebody syncs.
    sync
    sysctl vm.dirty_writeback_centisecs=0 vm.dirty_background_ratio=80 vm.dirty_ratio=90
    mount -o remount,commit=3600 /

    # Synced files whose staging copies have gone, because they were uploaded since.
    local uploaded=/srv/fstab/repos/kept/diamonds/uploaded/splits/open
    mkdir -p $uploaded
    dd if=base/untouched of=$uploaded/file bs=1M conv=fsync
    eventually nothing_waits_to_upload

    facetfs bundle upload --store /srv/store --repo kept --path expected -m Acknowledged --label acknowledged
    start_writer unit synced fsync
    start_writer fstab synced fsync
    cp base/untouched never-synced
}

power_off_lost_nothing() {
    if cmp --quiet base/untouched never-synced; then
        fail 'a file that was never synced has survived, so this power-off proves nothing'
    fi
    cmp base/untouched /srv/fstab/repos/kept/diamonds/uploaded/splits/open/file
    diff -r --no-dereference expected /srv/fstab/repos/kept/labels/acknowledged/
    for mount in fstab unit; do
        assert_whole $mount synced
        facetfs verify --read-data --store "${store_of[$mount]}"
    done
}
