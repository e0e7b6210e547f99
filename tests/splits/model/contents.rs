//! Several threads edit stored, base and new files, and list their directory, while things go wrong.
//!
//! A seed fixes each thread's edits, and not how the threads interleave or where a kill lands.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;

use super::worker::{Refused, Worker};
use crate::splits::edit::Edit;
use crate::splits::{
    MIB, end_outage, mount_new_reader, new_host, start_outage, upload, wait_for_uploads, write_random,
};
use crate::support::{Disk, Host, Mount, wait_until};

const WORKERS: u64 = 3;
const EDITS_IN_A_ROUND: usize = 25;
/// Smaller than the files, so that reads go on reaching the store.
const MOUNT_FLAGS: &str = "--cache-size 4MiB";

/// What happens in one round of edits.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Round {
    Calm,
    ThenRemount,
    Kill,
    Outage,
    /// Also ends in a kill, before the store is back.
    OutageAndKill,
    FullDisk,
    /// Also ends in a kill, before there is room again.
    FullDiskAndKill,
}

impl Round {
    fn fills_the_disk(self) -> bool {
        matches!(self, Self::FullDisk | Self::FullDiskAndKill)
    }

    fn excuses(self, refused: &Refused) -> bool {
        let mapped = matches!(refused.edit, Edit::Mapped { .. });
        match self {
            Self::Calm | Self::ThenRemount => false,
            Self::Kill => true,
            // Only a mapping has to read what it changes.
            Self::Outage | Self::OutageAndKill => {
                mapped && refused.error.raw_os_error() == Some(libc::EFAULT)
            }
            Self::FullDisk | Self::FullDiskAndKill => {
                mapped || refused.error.raw_os_error() == Some(libc::ENOSPC)
            }
        }
    }
}

struct Model<'a> {
    host: &'a Host,
    disk: Option<&'a Disk>,
    workers: Vec<Worker>,
    refused_for_space: usize,
}

impl<'a> Model<'a> {
    /// Uploads the first base, in which each worker has a large, a sparse and a small file.
    fn new(host: &'a Host, disk: Option<&'a Disk>, seed: u64) -> Self {
        let worker = |number: u64| {
            let names = ["large", "sparse", "small", "uploaded", "new"].map(|kind| format!("{kind}{number}"));
            write_random(host, &format!("plain/{}", names[0]), number, 2 * MIB + 4321);
            let sparse = host.write(format!("plain/{}", names[1]), "head");
            Edit::Write { offset: MIB + number, len: 300_000 }.apply(&sparse).unwrap();
            Edit::Truncate { size: 2 * MIB + 1 }.apply(&sparse).unwrap();
            host.write(format!("plain/{}", names[2]), "small");
            let (plain, split) = (host.path("plain"), host.path("s"));
            Worker { random: Rng::with_seed(seed * WORKERS + number), plain, split, names: names.into() }
        };
        let workers = (0..WORKERS).map(worker).collect();
        host.sh("touch plain/bystander{1..200}");
        upload(host, "plain");
        Self { host, disk, workers, refused_for_space: 0 }
    }

    /// Starts a split on the latest bundle, and writes some files anew in it.
    fn start_split(&self, mount: &Mount, generation: u64) {
        let (host, diamond) = (self.host, format!("d{generation}"));
        host.ok(&format!("diamond initialize --repo r --diamond {diamond} --base latest"));
        host.sh(&format!(
            "split=mnt/repos/r/diamonds/{diamond}/splits/s; mkdir $split; ln -sfn $split s; ls -l s/"
        ));
        let write_anew = |kind: &str, len: u64| {
            for (number, dir) in (0..WORKERS).flat_map(|number| [(number, "s"), (number, "plain")]) {
                write_random(
                    host,
                    &format!("{dir}/{kind}{number}"),
                    len + generation * WORKERS + number,
                    len,
                );
            }
        };
        write_anew("uploaded", MIB + 17);
        wait_for_uploads(mount);
        write_anew("new", 10_000);
    }

    /// Lets every worker edit until it is done or refused, while `meanwhile` sees how many edits were made.
    fn edit(
        &mut self,
        round: Round,
        when: &str,
        meanwhile: impl FnOnce(&AtomicUsize),
    ) -> Vec<Option<Refused>> {
        let made = &AtomicUsize::new(0);
        let work = |worker: &mut Worker| {
            let refused = (0..EDITS_IN_A_ROUND).find_map(|step| {
                if round == Round::Calm && step % 5 == 0 {
                    worker.check_one(when);
                }
                made.fetch_add(1, SeqCst);
                worker.edit().err()
            });
            assert!(refused.as_ref().is_none_or(|refused| round.excuses(refused)), "{refused:?}, {when}");
            refused
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                self.workers.iter_mut().map(|worker| scope.spawn(move || work(worker))).collect();
            meanwhile(made);
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        })
    }

    fn play(&mut self, round: Round, mut mount: Mount, when: &str) -> Mount {
        let (host, disk) = (self.host, self.disk);
        let remount = || host.mount("mnt", MOUNT_FLAGS);
        match round {
            Round::Outage | Round::OutageAndKill => start_outage(host),
            Round::FullDisk | Round::FullDiskAndKill => disk.unwrap().fill(),
            _ => {}
        }
        let refused = self.edit(round, when, |made| match round {
            Round::Kill => {
                wait_until("the edits are under way", || made.load(SeqCst) >= EDITS_IN_A_ROUND);
                mount.daemon().kill();
            }
            Round::FullDisk | Round::FullDiskAndKill => disk.unwrap().fill(),
            _ => assert_listings_follow_changes(&host.path("s/"), when),
        });
        match round {
            Round::Calm => {}
            Round::ThenRemount => {
                mount.unmount();
                mount = remount();
            }
            Round::Kill => mount = mount.crash_and(remount),
            Round::Outage => end_outage(host),
            Round::OutageAndKill => {
                mount = mount.crash_and(remount);
                end_outage(host);
            }
            Round::FullDisk => disk.unwrap().free(),
            Round::FullDiskAndKill => {
                mount = mount.crash_and(|| {
                    disk.unwrap().free();
                    remount()
                })
            }
        }
        for (worker, refused) in self.workers.iter().zip(refused) {
            self.refused_for_space += usize::from(refused.is_some() && round.fills_the_disk());
            refused.into_iter().for_each(|refused| worker.complete(refused));
            worker.names.iter().for_each(|name| worker.check(name, when));
        }
        mount
    }

    /// Plays the rounds in a random order in each of two splits, the second based on the first's bundle.
    /// Tells how many edits a full disk refused.
    fn run(host: &'a Host, disk: Option<&'a Disk>, seed: u64, rounds: &[Round]) -> usize {
        let (mut model, mut rounds) = (Self::new(host, disk, seed), rounds.to_vec());
        let mut mount = host.mount("mnt", MOUNT_FLAGS);
        for generation in 0..2 {
            model.start_split(&mount, generation);
            Rng::with_seed(seed * 2 + generation).shuffle(&mut rounds);
            for &round in &rounds {
                mount = model.play(round, mount, &format!("seed {seed}, generation {generation}, {round:?}"));
            }
            host.ok("commit s -m test");
            let _reader = mount_new_reader(host);
            host.sh("diff -r plain reader/repos/r/latest/");
        }
        model.refused_for_space
    }
}

/// Makes, moves and removes entries while two other threads list the directory, and leaves it as it was.
fn assert_listings_follow_changes(dir: &Path, when: &str) {
    const STEPS: usize = 40;
    let list = || fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let name = |step: usize| format!("passing{step}");
    let lasting: BTreeSet<_> = list().collect();
    (0..STEPS).for_each(|step| fs::write(dir.join(name(step)), "").unwrap());
    let removed = AtomicUsize::new(0);
    let check_listings = || loop {
        let (gone, listed) = (removed.load(SeqCst), list().collect::<Vec<_>>());
        let names: BTreeSet<_> = listed.iter().cloned().collect();
        assert_eq!(names.len(), listed.len(), "a name is listed twice, {when}");
        assert_eq!(lasting.difference(&names).next(), None, "an entry is missed, {when}");
        assert_eq!(
            (0..gone).find(|step| names.contains(&name(*step))),
            None,
            "a gone entry is listed, {when}"
        );
        if gone == STEPS {
            break;
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(check_listings);
        scope.spawn(check_listings);
        // The listers end only at the last step, so a failure must not stop the steps.
        let results: Vec<_> = (0..STEPS)
            .map(|step| {
                let moved = dir.join(format!("moved{step}"));
                let result = fs::rename(dir.join(name(step)), &moved).and_then(|()| fs::remove_file(moved));
                removed.store(step + 1, SeqCst);
                result
            })
            .collect();
        results.into_iter().for_each(Result::unwrap);
    });
}

const ANYWHERE: [Round; 5] =
    [Round::Calm, Round::ThenRemount, Round::Kill, Round::Outage, Round::OutageAndKill];

#[test]
fn edits_by_several_threads_survive_outages_kills_and_remounts() {
    Model::run(&new_host(), None, 0, &ANYWHERE);
}

#[test]
#[ignore = "needs root: make test-all"]
fn edits_by_several_threads_survive_a_disk_that_fills_too() {
    let rounds = [&ANYWHERE[..], &[Round::FullDisk, Round::FullDiskAndKill]].concat();
    for seed in 1..4 {
        let host = new_host();
        let disk = Disk::tmpfs(&host, 96);
        assert!(Model::run(&host, Some(&disk), seed, &rounds) > 0, "the disk never refused an edit");
    }
}
