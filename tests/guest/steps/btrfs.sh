# shellcheck shell=bash
# On Btrfs a rename moves an entry to the end of its directory, where a listing that has begun does not look.

# So many long names take several system calls to list, and a swap can fall between two.
labels=400
name=$(printf 'x%.0s' {1..120})

plain_listing_misses_one() {
    python3 -c "
import os, sys
sys.exit(all(len(set(os.listdir('$1'))) == $labels for _ in range(500)))"
}

listings_miss_no_record() {
    truncate -s 256M disk
    mkfs.btrfs --quiet disk
    mkdir -p mnt empty
    mount -o loop disk mnt
    export FACETFS_STORE=$PWD/mnt/store
    facetfs init
    facetfs repo create --repo swapped
    facetfs bundle upload --repo swapped --path empty -m Empty --label "$name-1"
    local records=mnt/store/labels/swapped record
    record=$(cat "$records/$name-1.yaml")
    for number in $(seq 2 $labels); do
        echo "${record/$name-1/$name-$number}" > "$records/$name-$number.yaml"
    done

    start_swapper "$FACETFS_STORE" labels/swapped
    # Without this, the listings below could pass on a kernel that has no such race.
    eventually plain_listing_misses_one $records
    for _ in $(seq 12); do
        facetfs label list --repo swapped --json > listing
        expect $labels grep -c '"id"' listing
    done
    stop_swapper
    umount mnt
}
