//! Slow links, broken ones, and stores that are busy.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::front::{Action, Front, Request};
use super::{DOWNLOAD, MIB, UPLOAD, front_for, host_with_file, is_for_pack, through};
use crate::support::{Backend, Host, Mount, assert_contains, errno_of, free_port, wait_until};

/// Refuses a fifth of all requests, and cuts a tenth of the replies short, some before their first byte.
fn poor_link(host: &Host) -> Front {
    let random = Mutex::new(fastrand::Rng::with_seed(1));
    front_for(host, move |request| {
        let mut random = random.lock().unwrap();
        match random.u8(..10) {
            0 | 1 => Action::error(503, "SlowDown"),
            2 if is_for_pack(request, "GET") => Action::Cut(random.usize(..2 * MIB)),
            2 => Action::Cut(0),
            _ => Action::Pass,
        }
    })
}

fn pack_bytes_sent(requests: &[Request]) -> usize {
    let packs = requests.iter().filter(|request| is_for_pack(request, "PUT"));
    packs.map(|request| request.header("content-length").parse::<usize>().unwrap()).sum()
}

fn round_trip_through_a_poor_link(len: usize, bytes_per_second: u64) {
    let host = host_with_file(Backend::S3, len);
    let front = poor_link(&host);
    front.limit_to(bytes_per_second);
    let upload = through(&front, host.cmd(UPLOAD)).run();
    assert_eq!(upload.code, Some(0), "{}", upload.stderr);
    assert_contains(&upload.stderr, "waiting for the store");
    through(&front, host.another("b").cmd(DOWNLOAD)).ok();
    host.sh("cmp in/file out/file");
    assert_eq!(host.json("bundle list --repo r").as_array().unwrap().len(), 1);
}

/// `FACETFS_TEST_LINK_MIB=1024` makes it a gibibyte.
#[test]
#[ignore = "needs moto: make test-all"]
fn a_large_file_goes_up_and_down_through_a_poor_link() {
    let mebibytes = std::env::var("FACETFS_TEST_LINK_MIB").map_or(96, |count| count.parse().unwrap());
    round_trip_through_a_poor_link(mebibytes * MIB, 20 << 20);
}

#[test]
#[ignore = "needs moto: make test-all"]
fn every_command_of_a_stores_life_gets_through_a_poor_link() {
    let host = host_with_file(Backend::S3, MIB);
    let front = poor_link(&host);
    let script = "export FACETFS_STORE=${FACETFS_STORE}2; facetfs init; facetfs repo create --repo r
        facetfs diamond initialize --repo r --diamond d; facetfs diamond add --repo r --diamond d --path in
        facetfs diamond commit --repo r --diamond d -m test --label stable; facetfs gc --grace 0s
        facetfs bundle download --repo r --bundle stable --destination out; cmp in/file out/file
        facetfs label history --repo r --label stable --json | grep -c '\"bundle\"'";
    assert!(through(&front, host.script(script)).ok().ends_with("\n1"));
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_transfer_that_moves_outlasts_the_time_allowed_for_silence() {
    let host = host_with_file(Backend::S3, 5 * MIB);
    let front = front_for(&host, |_| Action::Pass);
    front.limit_to(MIB as u64);
    for (host, command) in [(host.clone(), UPLOAD), (host.another("b"), DOWNLOAD)] {
        through(&front, host.cmd(command).args(["--retry-for", "0s"]).env("AWS_TIMEOUT", "3s")).ok();
    }
    host.sh("cmp in/file out/file");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_broken_download_goes_on_from_where_it_broke() {
    let host = host_with_file(Backend::S3, 3 * MIB);
    host.ok(UPLOAD);
    let front =
        front_for(
            &host,
            |request| if is_for_pack(request, "GET") { Action::Cut(200_000) } else { Action::Pass },
        );
    through(&front, host.another("b").cmd(DOWNLOAD).args(["--retry-for", "1s"])).ok();
    host.sh("cmp in/file out/file");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn retry_after_is_honoured_and_pauses_grow() {
    let (host, count) = (host_with_file(Backend::S3, 0), AtomicUsize::new(0));
    let front = front_for(&host, move |_| match count.fetch_add(1, SeqCst) {
        0 => Action::error(429, "SlowDown").with("retry-after", "2"),
        1..=4 => Action::error(500, "InternalError"),
        _ => Action::Pass,
    });
    through(&front, host.cmd("repo list")).ok();
    let times: Vec<_> = front.take_seen().iter().map(|request| request.time).collect();
    assert!(times[1] - times[0] >= Duration::from_secs(2));
    assert!(times[5] - times[4] >= Duration::from_millis(800));
}

#[test]
#[ignore = "needs moto: make test-all"]
fn waiting_ends_when_its_time_is_up_or_on_an_interrupt() {
    let host = host_with_file(Backend::S3, 1000);
    let front = front_for(&host, |request| {
        if is_for_pack(request, "PUT") { Action::error(503, "SlowDown") } else { Action::Pass }
    });
    assert_contains(
        &through(&front, host.cmd(UPLOAD).env("FACETFS_RETRY_FOR", "1s")).fails(6),
        "--retry-for",
    );
    let mut upload = through(&front, host.cmd(UPLOAD).args(["--retry-for", "1h"])).spawn();
    wait_until("it says what it waits for", || upload.stderr().contains("503 SlowDown"));
    upload.signal(Signal::INT);
    assert_contains(&upload.fails(1), "interrupted");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_store_that_never_answered_is_not_waited_for() {
    let host = host_with_file(Backend::S3, 0);
    let nowhere = format!("http://127.0.0.1:{}", free_port());
    let error = host.cmd("repo list --retry-for 1h").env("AWS_ENDPOINT", nowhere).fails(6);
    assert!(!error.contains("waiting"), "{error}");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_cold_read_outlasts_a_short_silence_and_fails_after_a_long_one() {
    let host = host_with_file(Backend::S3, 1000);
    host.write("in/other", crate::support::random_bytes(2, MIB));
    host.ok(UPLOAD);
    let silences = Arc::new(AtomicUsize::new(1));
    let left = silences.clone();
    let front = front_for(&host, move |request| {
        let take_one = || left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok();
        if is_for_pack(request, "GET") && take_one() { Action::Silence } else { Action::Pass }
    });
    let reader = host.another("b");
    let command = reader.cmd("mount --foreground mnt --retry-for 4s").env("AWS_TIMEOUT", "2s");
    let _mount = Mount::start(&reader, "mnt", through(&front, command));
    host.sh("cmp in/file mnt/repos/r/latest/file");
    silences.store(usize::MAX, SeqCst);
    assert_eq!(errno_of(std::fs::read(host.path("mnt/repos/r/latest/other"))), Some(libc::EIO));
    silences.store(0, SeqCst);
    host.sh("cmp in/other mnt/repos/r/latest/other");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_store_that_takes_two_requests_at_once_is_soon_sent_no_more() {
    let host = host_with_file(Backend::S3, 0);
    host.sh("for n in {1..60}; do facetfs repo create --repo r$n & ((n % 6)) || wait; done");
    let (under_way, refused) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let counted = refused.clone();
    let front = front_for(&host, move |_| {
        let is_busy = under_way.fetch_add(1, SeqCst) >= 2;
        std::thread::sleep(Duration::from_millis(if is_busy { 0 } else { 100 }));
        under_way.fetch_sub(1, SeqCst);
        counted.fetch_add(is_busy.into(), SeqCst);
        if is_busy { Action::error(503, "SlowDown") } else { Action::Pass }
    });
    assert_eq!(through(&front, host.cmd("repo list")).ok().lines().count(), 62);
    assert!((1..80).contains(&refused.load(SeqCst)), "{refused:?} refusals");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn an_interrupted_upload_or_add_does_not_send_again_what_had_arrived() {
    let add = "diamond add --repo r --diamond d --path in";
    for (command, signal) in [(UPLOAD, Signal::KILL), (UPLOAD, Signal::INT), (add, Signal::KILL)] {
        let host = host_with_file(Backend::S3, 60 * MIB);
        host.ok("diamond initialize --repo r --diamond d");
        let (packs, healed) = (AtomicUsize::new(0), Arc::new(AtomicBool::new(false)));
        let is_healed = healed.clone();
        let front = front_for(&host, move |request| {
            // Packs go side by side, so the short last one may come first.
            let is_short = request.body.len() < 14 * MIB;
            let is_refused = is_for_pack(request, "PUT") && (is_short || packs.fetch_add(1, SeqCst) >= 2);
            if is_refused && !is_healed.load(SeqCst) {
                Action::error(500, "InternalError")
            } else {
                Action::Pass
            }
        });
        let mut first = through(&front, host.cmd(command)).spawn();
        wait_until("two packs have arrived", || host.store_bytes() > 32 << 20);
        first.signal(signal);
        assert_ne!(first.wait().code, Some(0));
        healed.store(true, SeqCst);
        let started = Instant::now();
        through(&front, host.cmd(command)).ok();
        let mut again = front.take_seen();
        again.retain(|request| request.time > started);
        // One that the first run had sent whole may still be reaching the front.
        assert!(host.store_bytes() < 80 << 20 && pack_bytes_sent(&again) < 48 * MIB, "{command}, {signal:?}");
        host.ok("verify --read-data");
    }
}

fn a_limit_holds_a_transfer_back(backend: Backend) {
    let host = host_with_file(backend, 2 * MIB);
    host.write("home/.config/facetfs/config.yaml", "limit_download: 1MiB/s");
    for (host, command) in
        [(host.clone(), format!("{UPLOAD} --limit-upload 1M")), (host.another("b"), DOWNLOAD.into())]
    {
        let started = Instant::now();
        host.ok(&command);
        // A busy machine only makes it slower.
        assert!(started.elapsed() > Duration::from_millis(1800), "{command}");
    }
    host.sh("cmp in/file out/file");
    assert_contains(&host.cmd(UPLOAD).env("FACETFS_LIMIT_UPLOAD", "fast").fails(2), "FACETFS_LIMIT_UPLOAD");
}

crate::on_both_backends!(a_limit_holds_a_transfer_back);
