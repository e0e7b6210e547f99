# shellcheck shell=bash
# A new binary takes over mounts that have open files.

# runs_the_installed_binary PROCESS
runs_the_installed_binary() {
    [ "/proc/$1/exe" -ef /usr/bin/facetfs ]
}

# with_open_files REPO COMMAND MOUNT...: files that were opened before the command still work after it.
with_open_files() {
    local name=$1 command=$2 mount file
    local -A reader writer
    head -c 1M /dev/urandom > stored
    for mount in "${@:3}"; do
        local repo=/srv/$mount/repos/$name
        mkdir -p "$repo/diamonds/"{earlier,open}/splits/only
        cp stored "$repo/diamonds/earlier/splits/only/"
        facetfs commit "$repo/diamonds/earlier/splits/only" -m Earlier
        exec {file}< "$repo/latest/stored"
        reader[$mount]=$file
        exec {file}> "$repo/diamonds/open/splits/only/log"
        writer[$mount]=$file
        echo before >&"$file"
    done

    "$command"

    for mount in "${@:3}"; do
        cmp stored - <&"${reader[$mount]}"
        file=${writer[$mount]}
        echo after >&"$file"
        exec {file}>&-
        facetfs commit "/srv/$mount/repos/$name/diamonds/open/splits/only" -m Later
        expect $'before\nafter' cat "/srv/$mount/repos/$name/latest/log"
    done
    expect active systemctl is-active facetfs-mount@srv-unit.service
    expect 0 systemctl show --value -p NRestarts facetfs-mount@srv-unit.service
}

reload_the_unit() {
    local daemon
    daemon=$(systemctl show --value -p MainPID facetfs-mount@srv-unit.service)
    cp /usr/bin/facetfs /usr/bin/facetfs.new
    mv /usr/bin/facetfs.new /usr/bin/facetfs
    expect_status 1 runs_the_installed_binary "$daemon"
    systemctl reload facetfs-mount@srv-unit.service
    runs_the_installed_binary "$daemon"
}

systemctl_reload_keeps_open_files() {
    with_open_files reloaded reload_the_unit unit
}

upgrade_the_package() {
    local daemons=(
        "$(daemon_of /srv/unit /net/shared/store)"
        "$(daemon_of /srv/boot /net/shared/store)"
        "$(daemon_of /srv/fstab /srv/store)"
    )
    ln -f /usr/bin/facetfs earlier-binary
    dpkg --install /test/later.deb 2>&1 | tee dpkg-output
    expect_status 1 grep 'old binary' dpkg-output
    [ ! /usr/bin/facetfs -ef earlier-binary ]
    for daemon in "${daemons[@]}"; do
        runs_the_installed_binary "$daemon"
    done
}

a_package_upgrade_keeps_open_files() {
    with_open_files upgraded upgrade_the_package unit fstab
}
