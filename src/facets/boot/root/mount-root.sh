# shellcheck shell=sh
# A boot script for initramfs-tools, whose /init reads it and calls these functions. It mounts the image
# that came with the initrd, under an overlay that keeps changes in memory. It needs only klibc's tools.

mount_top() { :; }
mount_premount() { :; }
mount_bottom() { :; }

mountroot() {
    # A kernel that runs out of memory while it unpacks leaves a file of full size, and boots on.
    [ -e /facetfs/whole ] || panic "facetfs: the root image is incomplete; this machine may have too little memory"

    # Any of these may be built in, or loaded already. Without a path, a BusyBox shell may run its own modprobe.
    for module in crc32c_generic loop erofs overlay; do
        /sbin/modprobe -d /facetfs "$module" || /sbin/modprobe "$module"
    done

    image=/run/facetfs-root/image
    changes=/run/facetfs-root/changes
    mkdir -p "$image" "$changes"
    losetup /dev/loop0 /facetfs/root.erofs || panic "facetfs: cannot put the root image on /dev/loop0"
    mount -t erofs -o ro /dev/loop0 "$image" || panic "facetfs: cannot mount the root image"
    mount -t tmpfs -o mode=0700 tmpfs "$changes" || panic "facetfs: cannot mount a tmpfs"
    mkdir -m 0755 "$changes/upper" "$changes/work"
    mount -t overlay -o "lowerdir=$image,upperdir=$changes/upper,workdir=$changes/work" overlay "${rootmnt:?}" ||
        panic "facetfs: cannot mount the overlay"
    mkdir -p "$rootmnt/dev" "$rootmnt/proc" "$rootmnt/run" "$rootmnt/sys"
}
