//! Real servers with the configs in `mount/deploy`, and a real machine, on top of the mount.

use std::collections::BTreeSet;
use std::fs;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde_json::json;

use super::mirror::Mirror;
use super::{LAB, SYNC, in_checkout};
use crate::support::{Host, Mount, Running, assert_contains, free_port, random_bytes, wait_until};

const CLIENTS: usize = 100;
const SYNCS: u64 = 5;
const INSTALLER_KERNEL: &str = "/usr/lib/debian-installer/images/12/amd64/text/debian-installer/amd64/linux";

/// Versions are all the same size and begin with their number. `kind` is 0 for a kernel, 1 for an initrd.
fn image(version: u64, kind: u64) -> Vec<u8> {
    [&version.to_le_bytes()[..], &random_bytes(2 * version + kind, 60_000)].concat()
}

fn release(host: &Host, version: u64) {
    let mirror = Mirror::configured(host);
    let item = |name, kind| mirror.item(name, image(version, kind));
    mirror.offer_lab(&version.to_string(), json!({"boot-kernel": item("k", 0), "boot-initrd": item("i", 1)}));
    host.ok(SYNC);
}

/// A mounted tree, and the path of a config whose directory and address are changed to this test's.
fn deploy(host: &Host, config: &str, address: (&str, &str)) -> (Mount, String) {
    release(host, 0);
    let mount = host.mount("mnt", "--subdir boot --read-only --allow-other");
    let text = fs::read_to_string(in_checkout("mount/deploy").join(config)).unwrap();
    assert_contains(&text, address.0);
    let text = text.replace("/srv/boot", mount.point.to_str().unwrap()).replace(address.0, address.1);
    (mount, host.write(config, text).display().to_string())
}

fn try_get(url: &str, options: &[&str]) -> Result<Vec<u8>, String> {
    let mut curl = std::process::Command::new("curl");
    curl.args(["-q", "-fsS", "--noproxy", "*", "--max-time", "120", "--tftp-blksize", "1428", url]);
    let output = curl.args(options).output().unwrap();
    let failure = || format!("{url}: {}", String::from_utf8_lossy(&output.stderr));
    if output.status.success() { Ok(output.stdout) } else { Err(failure()) }
}

/// Boots as iPXE would and as a plain client would, and returns the versions that it got.
fn fetch_as_a_client(base: &str) -> [u64; 2] {
    let get = |path: &str| try_get(&format!("{base}/{path}"), &[]).unwrap();
    let version_of = |bytes: Vec<u8>, kind| {
        let version = u64::from_le_bytes(*bytes.first_chunk().unwrap());
        assert!(bytes == image(version, kind), "a transfer is not wholly version {version}");
        version
    };
    let script = String::from_utf8(get(&format!("control/{LAB}/boot.ipxe"))).unwrap();
    let paths: Vec<_> =
        script.split_whitespace().filter_map(|word| word.strip_prefix("../../../../")).collect();
    let scripted = version_of(get(paths[0]), 0);
    assert_eq!(version_of(get(paths[1]), 1), scripted);
    [scripted, version_of(get(&format!("control/{LAB}/boot-kernel")), 0)]
}

/// Syncs go on for as long as any client does, and clients until there have been enough syncs.
fn serve_during_syncs(host: &Host, server: &mut Running, base: &str) {
    wait_until("the server answers", || {
        assert!(!server.has_ended(), "{}", server.stderr());
        try_get(&format!("{base}/control/{LAB}/boot.ipxe"), &["--max-time", "1"]).is_ok()
    });
    let (synced, started) = (AtomicU64::new(0), std::time::Instant::now());
    let client = || {
        let mut seen = Vec::new();
        while synced.load(Relaxed) < SYNCS && started.elapsed() < crate::support::TIME_LIMIT {
            seen.extend(fetch_as_a_client(base));
        }
        seen
    };
    let seen: Vec<_> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|_| scope.spawn(client)).collect();
        while !clients.iter().all(|client| client.is_finished()) {
            release(host, synced.load(Relaxed) + 1);
            host.ok("boot prune --keep 2");
            synced.fetch_add(1, Relaxed);
        }
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    let (versions, last) = (BTreeSet::from_iter(&seen).len(), synced.into_inner());
    println!("{} transfers saw {versions} versions during {last} syncs", 2 * seen.len());
    assert!(versions > 1);
    assert_eq!(fetch_as_a_client(base), [last; 2]);
}

#[test]
#[ignore = "needs root and tftpd-hpa: make test-all"]
fn tftpd_hpa_serves_whole_versions_from_its_chroot() {
    let (host, address) = (Host::local(), format!("127.0.0.1:{}", free_port()));
    let (_mount, config) = deploy(&host, "tftpd-hpa.default", (":69", &address));
    let run =
        "in.tftpd --foreground --user $TFTP_USERNAME --address $TFTP_ADDRESS $TFTP_OPTIONS $TFTP_DIRECTORY";
    let mut server = host.script(&format!(". {config}; exec {run}")).spawn();
    serve_during_syncs(&host, &mut server, &format!("tftp://{address}"));
}

#[test]
#[ignore = "needs root and dnsmasq-base: make test-all"]
fn dnsmasq_serves_whole_versions() {
    // Its TFTP port is fixed, so it gets a loopback address of its own.
    let (host, [high, low]) = (Host::local(), free_port().to_be_bytes());
    let address = format!("127.{high}.{low}.69");
    let listen = format!("port=0\nbind-interfaces\nlisten-address={address}");
    let (_mount, config) = deploy(&host, "dnsmasq-tftp.conf", ("port=0", &listen));
    let options =
        ["--keep-in-foreground", "--pid-file", "--log-facility=-", &format!("--conf-file={config}")];
    let mut server = host.program("dnsmasq").args(options).spawn();
    serve_during_syncs(&host, &mut server, &format!("tftp://{address}"));
}

#[test]
#[ignore = "needs root and nginx: make test-all"]
fn nginx_serves_whole_versions_with_validators_that_change() {
    let (host, address) = (Host::local(), format!("127.0.0.1:{}", free_port()));
    let (_mount, config) = deploy(&host, "nginx.conf", ("8080", &address));
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path {name};"));
    let main = format!(
        "daemon off; pid nginx.pid; worker_processes 2; events {{}} http {{ access_log off; {} include {config}; }}",
        temporary.concat()
    );
    let nginx = host.program("nginx").args(["-e", "stderr", "-p"]).arg(host.path(""));
    let mut server = nginx.arg("-c").arg(host.write("main.conf", main)).spawn();
    serve_during_syncs(&host, &mut server, &format!("http://{address}"));

    let url = format!("http://{address}/control/{LAB}/boot-kernel");
    let head =
        |options: &[&str]| String::from_utf8(try_get(&url, &[&["-I"], options].concat()).unwrap()).unwrap();
    let changes: [&dyn Fn(); 2] = [&|| release(&host, 1000), &|| drop(host.ok("boot rollback"))];
    for change in changes {
        let before = head(&[]);
        let conditions =
            [("ETag", "If-None-Match"), ("Last-Modified", "If-Modified-Since")].map(|(name, condition)| {
                format!("{condition}{}", before.lines().find_map(|line| line.strip_prefix(name)).unwrap())
            });
        conditions
            .iter()
            .for_each(|condition| assert_contains(&head(&["-H", condition]), "304 Not Modified"));
        change();
        conditions.iter().for_each(|condition| assert_contains(&head(&["-H", condition]), "200 OK"));
    }
}

#[test]
#[ignore = "needs qemu-system-x86, ipxe-qemu, debian-installer-12-netboot-amd64, busybox-static and cpio: make test-all"]
fn a_machine_boots_off_the_mount() {
    let host = Host::local();
    host.write("root/init", "#!/busybox sh\n/busybox mount -t proc none /proc\necho BOOTED $(/busybox cat /proc/cmdline)\n/busybox poweroff -f\n");
    host.sh("cd root; mkdir proc; chmod +x init; cp $(command -v busybox) .; find . | cpio -o -H newc | gzip > ../initrd");
    let mirror = Mirror::configured(&host);
    let items = json!({
        "boot-kernel": mirror.item("linux", fs::read(INSTALLER_KERNEL).unwrap()),
        "boot-initrd": mirror.item("initrd", fs::read(host.path("initrd")).unwrap()),
        "cmdline": mirror.item("cmdline", "console=ttyS0 quiet panic=-1 marker=off-the-mount\n"),
    });
    mirror.offer_lab("1", items);
    host.ok(SYNC);
    let _mount = host.another("pxe").mount("mnt", "--subdir boot --read-only");
    let console = host.sh(&format!(
        "qemu-system-x86_64 -accel tcg -m 256 -nographic -no-reboot -boot n -device virtio-net-pci,netdev=net \
         -netdev user,id=net,restrict=on,tftp=mnt,bootfile=control/{LAB}/boot.ipxe"
    ));
    assert_contains(&console, "BOOTED initrd=initrd console=ttyS0 quiet panic=-1 marker=off-the-mount");
}
