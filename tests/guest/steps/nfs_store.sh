# shellcheck shell=bash
# A directory store on NFS. The guest is the server, and its network namespaces are the clients.

demanded=lookupcache=positive,acdirmin=0,acdirmax=0

start_the_server() {
    mkdir -p /srv/nfs /net/shared /etc/nfs.conf.d
    # After a boot, the server grants no lock until its grace period is over.
    printf '[nfsd]\ngrace-time=10\nlease-time=10\n' > /etc/nfs.conf.d/quick.conf
    echo '/srv/nfs 127.0.0.1(rw,no_root_squash,no_subtree_check) 10.0.0.0/16(rw,no_root_squash,no_subtree_check)' > /etc/exports
    echo "127.0.0.1:/srv/nfs /net/shared nfs $demanded 0 0" >> /etc/fstab
    systemctl daemon-reload
    systemctl restart nfs-server.service
    systemctl start net-shared.mount
}

# doctor_says OPTIONS VERDICTS: those on locks, the lookup cache and directory attributes.
doctor_says() {
    mkdir -p /net/trial
    mount -t nfs -o "nosharecache,$1" 127.0.0.1:/srv/nfs /net/trial
    local status=0
    facetfs doctor --json --store /net/trial/store > report || status=$?
    umount /net/trial
    cat report
    expect "$2" json "' '.join(c['state'] for c in it if c['id'].startswith('nfs_'))" < report
    expect True json "all(c['fix'] for c in it if c['state'] == 'failed')" < report
    if [ "$2" = 'ok ok ok' ]; then [ $status = 0 ]; else [ $status = 1 ]; fi
}

doctor_names_each_wrong_option() {
    doctor_says "vers=4.2,$demanded" 'ok ok ok'
    doctor_says vers=3,lookupcache=none,noac 'ok ok ok'
    doctor_says vers=4.2 'ok failed failed'
    doctor_says vers=4.2,lookupcache=positive,acdirmin=0 'ok ok failed'
    doctor_says "vers=3,nolock,$demanded" 'failed ok ok'
    doctor_says "vers=3,local_lock=flock,$demanded" 'failed ok ok'
    facetfs doctor --json --store /srv/store > report
    expect False json "any(c['id'].startswith('nfs_') for c in it)" < report
}

# Two mounts in one namespace are one client to the server, which then recalls nothing from either.
connect_client() {
    local name=$1 subnet=10.0.$2
    ! mountpoint --quiet "/net/$name" || return 0
    ip netns add "$name"
    ip link add "to-$name" type veth peer name eth0 netns "$name"
    ip address add "$subnet.1/24" dev "to-$name"
    ip link set "to-$name" up
    ip -n "$name" address add "$subnet.2/24" dev eth0
    ip -n "$name" link set eth0 up
    mkdir -p "/net/$name"
    nsenter --net="/run/netns/$name" unshare --uts \
        sh -c "hostname $name && mount -t nfs -o vers=4.2,$demanded $subnet.1:/srv/nfs /net/$name"
}

# a and b speak NFS 4.2. c speaks NFS 3, whose locks are another protocol.
connect_clients() {
    connect_client a 1
    connect_client b 2
    mkdir -p /net/c
    mountpoint --quiet /net/c || mount -t nfs -o "vers=3,$demanded" 127.0.0.1:/srv/nfs /net/c
}

# on CLIENT ARGUMENTS...: facetfs, with that client's view of the store and a state directory of its own.
on() {
    FACETFS_STORE=/net/$1/store FACETFS_STATE_DIR=$PWD/state-$1 FACETFS_CONTRIBUTOR_NAME=$1 facetfs "${@:2}"
}

wait_for_all() {
    for process in "$@"; do wait "$process"; done
}

two_hosts_commit_one_diamond() {
    connect_clients
    local diamond=repos/fleet/diamonds/run sealers=()
    mkdir -p expected pause
    for client in a b; do
        mkdir -p mnt-$client
        on $client mount mnt-$client
        head -c 2M /dev/urandom > expected/from-$client
        mkdir -p mnt-$client/$diamond/splits/$client
        cp expected/from-$client mnt-$client/$diamond/splits/$client/
    done
    for client in a b; do
        on $client seal mnt-$client/$diamond/splits/$client &
        sealers+=($!)
    done
    wait_for_all "${sealers[@]}"

    # b looks for the label before it exists, so that a cache of absent names would hide it later.
    expect_status 3 on b label get --repo fleet --label stable
    local commit=(diamond commit --repo fleet --diamond run -m Both --label stable --expect-splits 2)
    FACETFS_FAILPOINTS=commit.locked=pause:pause on a "${commit[@]}" > bundle &
    local committer=$!
    eventually test -e pause/commit.locked.reached
    expect_status 4 on b "${commit[@]}"
    touch pause/commit.locked.go
    wait $committer

    expect "$(cat bundle)" on b label get --repo fleet --label stable
    on b bundle list --repo fleet --json | expect 1 json 'len(it)'
    for client in a b; do
        diff -r expected "mnt-$client/repos/fleet/bundles/$(cat bundle)"
        on $client unmount mnt-$client
    done
    on c verify --read-data
}

# new_bundles REPO COUNT: makes the repo, and prints the ids.
new_bundles() {
    local number
    on a repo create --repo "$1" >&2
    mkdir -p empty
    for number in $(seq "$2"); do
        on a bundle upload --repo "$1" --path empty -m "Number $number"
    done
}

writes_waiting() {
    [ "$(find /srv/nfs/store/tmp -type f -newer locked | wc -l)" -ge "$1" ]
}

# Three writers read the same version of a record, and then queue for its lock. Only one may swap from that version.
a_forced_race_loses_no_write() {
    connect_clients
    local bundles writers=() number=0
    new_bundles forced 4 > ids
    mapfile -t bundles < ids
    on a label set --repo forced --label raced --bundle "${bundles[0]}"

    exec 4<> /net/shared/store/labels/forced/raced.yaml
    flock 4
    touch locked
    for client in a b c; do
        number=$((number + 1))
        (exec 4>&- && on $client label set --repo forced --label raced --bundle "${bundles[number]}") &
        writers+=($!)
    done
    eventually writes_waiting 3
    expect 1 grep -c 'bundle:' /srv/nfs/store/labels/forced/raced.yaml
    exec 4>&-
    wait_for_all "${writers[@]}"

    for client in a b c; do
        on $client label history --repo forced --label raced --json > moves
        expect "$(sort ids)" json "'\n'.join(sorted(move['bundle'] for move in it))" < moves
    done
}

# move_label CLIENT BUNDLE BUNDLE: ten moves, none of which leaves the label where it is.
move_label() {
    for _ in 1 2 3 4 5; do
        on "$1" label set --repo free --label raced --bundle "$2"
        on "$1" label set --repo free --label raced --bundle "$3"
    done
}

a_free_race_loses_no_write() {
    connect_clients
    local bundles writers=() number=0
    new_bundles free 6 > ids
    mapfile -t bundles < ids
    for client in a b c; do
        move_label $client "${bundles[@]:number:2}" &
        writers+=($!)
        number=$((number + 2))
    done
    wait_for_all "${writers[@]}"
    on b label history --repo free --label raced --json > moves
    expect '[10, 10, 10]' json "[sum(move['contributor']['name'] == name for move in it) for name in 'abc']" < moves
}

# A record that another host replaces is gone from the server, even while this one has it open.
readers_see_a_record_that_is_being_swapped() {
    connect_clients
    local bundle
    bundle=$(new_bundles swapped 1)
    on a label set --repo swapped --label busy --bundle "$bundle"
    start_swapper /srv/nfs/store labels/swapped
    for _ in 1 2 3 4 5; do
        for client in b c; do
            on $client label list --repo swapped --json > listing
            expect 1 grep -c "$bundle" listing
        done
    done
    stop_swapper
}
