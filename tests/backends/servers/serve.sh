#!/usr/bin/env bash
# serve.sh NAME PORT...: runs a server on 127.0.0.1 with its data in the working directory, until SIGTERM.
# Its API is on the first port. It prints "ready" once it has the bucket $BUCKET, for the login $KEY_ID and $SECRET.
set -euo pipefail
here=$(dirname "$0") name=$1 port=$2
spare_ports=("${@:3}")
: "${BUCKET:?}" "${KEY_ID:?}" "${SECRET:?}"

stop() {
    jobs -p | xargs -r kill -KILL 2> /dev/null || :
    wait
    if [ "$name" = seaweedfs ]; then
        for used in "$port" "${spare_ports[@]}"; do rm -f /tmp/seaweedfs-*-"$used".sock; done
    fi
}
trap stop EXIT

# Repeats a command until it succeeds, one of the servers ends, or the start has taken three minutes.
eventually() {
    local servers
    servers=$(jobs -p)
    until "$@"; do
        for server in $servers; do kill -0 "$server"; done
        [ "$SECONDS" -lt 180 ]
        sleep 0.3
    done
}

request() {
    curl --silent --show-error --fail --max-time 30 --output /dev/null "$@"
}

s3_request() {
    request --aws-sigv4 aws:amz:us-east-1:s3 --user "$KEY_ID:$SECRET" --header 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
        "${@:2}" "http://127.0.0.1:$port/$1"
}

s3_put_empty() {
    s3_request "$1" --request PUT --data ''
}

# The working directory may have the data of an earlier run.
s3_ensure_bucket() {
    s3_put_empty "$BUCKET" || s3_request "$BUCKET" --head
}

make_s3_bucket() {
    eventually s3_ensure_bucket
    # A cluster takes a bucket before it has room for an object.
    eventually s3_put_empty "$BUCKET/probe"
}

make_azure_container() {
    local headers=("x-ms-date:$(LC_ALL=C date -uR | sed s/+0000/GMT/)" x-ms-version:2023-11-03) signature
    # The standard headers, which are all absent, take eleven lines.
    signature=$(
        {
            printf '%s\n' PUT '' '' '' '' '' '' '' '' '' '' '' "${headers[@]}" "/$KEY_ID/$KEY_ID/$BUCKET"
            printf restype:container
        } | openssl mac -binary -digest SHA256 -macopt "key:$(base64 -d <<< "$SECRET")" HMAC | base64
    )
    request --request PUT "${headers[@]/#/-H}" --header "Authorization: SharedKey $KEY_ID:$signature" \
        "http://127.0.0.1:$port/$KEY_ID/$BUCKET?restype=container"
}

start_moto() {
    python3 "$here/../../support/moto_server.py" "$port" &
    make_s3_bucket
}

start_seaweedfs() {
    local flags=("-s3.port=$port") index=0
    for listener in s3.port.grpc {master,volume,filer}.port{,.grpc}; do
        flags+=("-$listener=${spare_ports[index++]}")
    done
    printf '{"identities": [{"name": "tests", "actions": ["Admin"], "credentials": [{"accessKey": "%s", "secretKey": "%s"}]}]}' \
        "$KEY_ID" "$SECRET" > identities.json
    weed server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 "${flags[@]}" -master.telemetry=false -master.volumeSizeLimitMB=256 \
        -volume.max=32 -volume.minFreeSpace=0 -s3 -s3.config=identities.json -s3.port.iceberg=0 &
    make_s3_bucket
}

start_ceph() {
    export CEPH_CONF=$PWD/ceph.conf
    local cluster monitor=v2:127.0.0.1:${spare_ports[0]}
    cluster=$(< /proc/sys/kernel/random/uuid)
    sed "s|@DIR@|$PWD|; s|@CLUSTER@|$cluster|; s|@MONITOR@|$monitor|; s|@PORT@|$port|" "$here/ceph.conf" > ceph.conf
    mkdir monitor objects gateway
    monmaptool --create --addv only "[$monitor]" --fsid "$cluster" monitors.map
    ceph-mon --id only --mkfs --monmap monitors.map
    ceph-mon --id only --foreground &
    # Its modules are installed for the system's Python alone.
    /usr/bin/python3 /usr/bin/ceph osd create
    ceph-osd --id 0 --mkfs
    ceph-osd --id 0 --foreground &
    radosgw-admin user create --uid tests --display-name Tests --access-key "$KEY_ID" --secret-key "$SECRET"
    radosgw --foreground &
    make_s3_bucket
}

start_azurite() {
    AZURITE_ACCOUNTS=$KEY_ID:$SECRET azurite-blob --blobHost 127.0.0.1 --blobPort "$port" --inMemoryPersistence --silent \
        --disableTelemetry --skipApiVersionCheck &
    eventually make_azure_container
}

start_gcs() {
    python3 "$here/gcs.py" "$port" "$BUCKET" "$SECRET" &
    eventually request --oauth2-bearer "$SECRET" "http://127.0.0.1:$port/$BUCKET?list-type=2"
}

"start_$name" >&2
echo ready
wait -n
