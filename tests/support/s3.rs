//! A real S3 API on loopback: `moto`, with static credentials.

use std::net::TcpStream;
use std::process::Command;
use std::sync::{Arc, Mutex, Weak};

use super::{Cmd, Running, free_port, wait_until};

/// moto checks a write's condition and then stores it, with no lock between. Real S3 is atomic there.
const SERVER: &str = include_str!("moto_server.py");
pub const SECRET: &str = "test-secret-access-key";

struct Process {
    port: u16,
    _running: Mutex<Running>,
}

/// A bucket of its own, on a server that the tests which run at the same time share.
pub struct Server {
    process: Arc<Process>,
    pub bucket: String,
}

impl Server {
    pub fn start() -> Self {
        static SHARED: Mutex<Weak<Process>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let process = shared.upgrade().unwrap_or_else(|| {
            let port = free_port();
            let mut running =
                Cmd::new(Command::new("python3")).args(["-c", SERVER, &port.to_string()]).spawn();
            wait_until("moto listens", || {
                TcpStream::connect(("127.0.0.1", port)).is_ok() || running.has_ended()
            });
            assert!(
                !running.has_ended(),
                "moto did not start; run the tests with `make test-all`:\n{}",
                running.stderr()
            );
            Arc::new(Process { port, _running: Mutex::new(running) })
        });
        *shared = Arc::downgrade(&process);
        let server = Self { process, bucket: format!("bucket-{}", fastrand::u64(..)) };
        server.request("PUT", "");
        server
    }

    pub fn environment(&self) -> [(&'static str, String); 5] {
        [
            ("AWS_ENDPOINT", format!("http://127.0.0.1:{}", self.process.port)),
            ("AWS_ALLOW_HTTP", "true".into()),
            ("AWS_REGION", "us-east-1".into()),
            ("AWS_ACCESS_KEY_ID", "test-access-key-id".into()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
        ]
    }

    fn request(&self, method: &str, query: &str) -> String {
        let url = format!("http://127.0.0.1:{}/{}{query}", self.process.port, self.bucket);
        let signing =
            ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", &format!("test-access-key-id:{SECRET}")];
        Cmd::new(Command::new("curl")).args(["-sSf", "--noproxy", "*", "-X", method, &url]).args(signing).ok()
    }

    pub fn bytes_under(&self, prefix: &str) -> u64 {
        let listing = self.request("GET", &format!("?list-type=2&max-keys=1000000&prefix={prefix}/"));
        listing
            .split("<Size>")
            .skip(1)
            .map(|rest| rest.split('<').next().unwrap().parse::<u64>().unwrap())
            .sum()
    }
}
