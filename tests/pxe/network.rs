//! A network in namespaces of its own, on which a PXE host has the address 10.0.0.1 and the tree on `/srv/boot`.
//! So the files of `mount/deploy` are used as they are.

use std::time::{Duration, Instant};

use crate::support::{Cmd, Host, LET_GO_OF_OTHER_MOUNTS, Mount, Running, in_checkout, wait_until};

/// An emulated processor on a busy host is slow.
const BOOT_LIMIT: Duration = Duration::from_secs(420);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dhcp {
    Full,
    /// Beside a server on 10.0.0.2 that knows nothing of booting.
    Proxy,
}

#[derive(Clone, Copy, Debug)]
pub enum Firmware {
    /// With a plain PXE ROM.
    Bios,
    /// With the firmware's own PXE.
    Uefi,
    /// A BIOS whose network card has iPXE.
    Ipxe,
}

pub struct Network {
    host: Host,
    /// The first is the PXE host's dnsmasq.
    servers: Vec<Running>,
    /// Holds the PXE host's namespaces.
    holder: Running,
    _mount: Mount,
}

fn started(command: Cmd, sign: &str) -> Running {
    let mut running = command.spawn();
    wait_until(&format!("it says {sign:?}"), || {
        assert!(!running.has_ended(), "{}", running.stderr());
        running.stderr().contains(sign)
    });
    running
}

fn dnsmasq_options(name: &str) -> [String; 5] {
    let leases = format!("--dhcp-leasefile=/srv/{name}.leases");
    ["--keep-in-foreground", "--pid-file", "--log-facility=-", "--no-ping", &leases].map(String::from)
}

impl Network {
    /// Serves `host`'s boot tree by TFTP, and by HTTP on port 8080. The tree is also on `pxe` in the sandbox.
    pub fn start(host: &Host, dhcp: Dhcp) -> Self {
        let mount = host.mount("pxe", "--subdir boot --read-only --allow-other");
        let set_up = format!(
            "{LET_GO_OF_OTHER_MOUNTS}
            mount -t tmpfs none /srv; mkdir /srv/boot; mount --bind pxe /srv/boot
            ip link add lan type bridge; ip address add 10.0.0.1/24 broadcast + dev lan
            ip tuntap add machine mode tap; ip link set machine master lan
            for link in lo lan machine; do ip link set $link up; done
            echo ready >&2; exec sleep infinity"
        );
        let unshare = ["--net", "--mount", "--propagation=private", "bash", "-euc", &set_up];
        let holder = started(host.program("unshare").args(unshare), "ready");
        let mut network = Self { host: host.clone(), servers: Vec::new(), holder, _mount: mount };
        network.start_dnsmasq(if dhcp == Dhcp::Full { "dnsmasq-dhcp.conf" } else { "dnsmasq-proxy.conf" });
        network.start_nginx();
        if dhcp == Dhcp::Proxy {
            network.start_other_dhcp_server();
        }
        network
    }

    /// A program on the PXE host.
    pub fn program(&self, program: &str) -> Cmd {
        let target = self.holder.pid().to_string();
        self.host.program("nsenter").args(["--target", &target, "--net", "--mount", "--wd", program])
    }

    fn start_dnsmasq(&mut self, config: &str) {
        let configs = ["dnsmasq-tftp.conf", config]
            .map(|name| format!("--conf-file={}", in_checkout("mount/deploy").join(name).display()));
        let dnsmasq = self.program("dnsmasq").args(dnsmasq_options("pxe")).args(configs);
        self.servers.push(started(dnsmasq, "TFTP root is"));
    }

    fn start_nginx(&mut self) {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let main = format!(
            "daemon off; pid /srv/nginx.pid; error_log stderr notice; events {{}} http {{ access_log off; {} include {}; }}",
            temporary.map(|name| format!("{name}_temp_path /srv/{name};")).concat(),
            in_checkout("mount/deploy/nginx.conf").display()
        );
        let nginx =
            self.program("nginx").args(["-e", "stderr", "-c"]).arg(self.host.write("nginx.conf", main));
        self.servers.push(started(nginx, "start worker process"));
    }

    fn start_other_dhcp_server(&mut self) {
        let script = format!(
            "ip link add lan type veth peer name router netns {pid}
            ip address add 10.0.0.2/24 broadcast + dev lan; ip link set lan up
            nsenter --target {pid} --net ip link set router master lan up
            exec dnsmasq {} --conf-file=/dev/null --port=0 --user=nobody --dhcp-range=10.0.0.50,10.0.0.99",
            dnsmasq_options("other").join(" "),
            pid = self.holder.pid(),
        );
        self.servers
            .push(started(self.program("unshare").args(["--net", "bash", "-euc", &script]), "IP range"));
    }

    /// What the PXE host's dnsmasq has logged, with a line for each file that it has sent.
    pub fn log(&self) -> String {
        self.servers[0].stderr()
    }

    /// Powers a machine on, and off again once its serial console shows `marker`. Returns that console.
    pub fn boot(&self, firmware: Firmware, mac: &str, marker: &str) -> String {
        self.boot_with(firmware, mac, "", marker)
    }

    /// With more arguments for QEMU, split at spaces.
    pub fn boot_with(&self, firmware: Firmware, mac: &str, arguments: &str, marker: &str) -> String {
        let card = format!("-device virtio-net-pci,netdev=net,mac={mac}");
        let machine = match firmware {
            Firmware::Ipxe => format!("{card},bootindex=1"),
            // QEMU's only PXE ROM is iPXE. Under another name, the server takes it for a plain one.
            Firmware::Bios => {
                self.host.write("plain.ipxe", "#!ipxe\nset user-class plain\nautoboot\n");
                format!("{card},romfile= -kernel /usr/lib/ipxe/ipxe.lkrn -initrd plain.ipxe")
            }
            Firmware::Uefi => format!(
                "{card},romfile=,bootindex=1 -machine q35 \
                 -drive if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd \
                 -drive if=pflash,format=raw,snapshot=on,file=/usr/share/OVMF/OVMF_VARS_4M.fd"
            ),
        };
        let all = format!(
            "-accel tcg -m 1024 -nodefaults -nographic -no-reboot -serial stdio -device virtio-rng-pci \
             -netdev tap,id=net,ifname=machine,script=no,downscript=no {machine} {arguments}"
        );
        let (mut qemu, begun) =
            (self.program("qemu-system-x86_64").args(all.split_whitespace()).spawn(), Instant::now());
        loop {
            let (has_ended, console) = (qemu.has_ended(), qemu.stdout());
            if console.contains(marker) {
                println!("{firmware:?} {mac} showed {marker:?} after {:.0?}", begun.elapsed());
                return console;
            }
            let is_stuck = has_ended || begun.elapsed() > BOOT_LIMIT;
            assert!(
                !is_stuck,
                "no {marker:?} in:\n{}\n{}\n{}",
                console.replace('\x1b', "^["),
                qemu.stderr(),
                self.log()
            );
            std::thread::sleep(Duration::from_millis(200));
        }
    }
}
