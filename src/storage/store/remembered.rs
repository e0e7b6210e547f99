//! The answers that this host's mounts last had, bounded, and kept on disk for outages.
//!
//! The mounts of a state directory share one log. Each change is appended to it under a lock, and it is
//! rewritten once a quarter of it is obsolete. All of that is best effort: without the log, only starting
//! a mount during an outage suffers.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use super::answers::{Answer, Question};
use crate::base::files::{create_private_dir, entries_of, replace_file};
use crate::base::wire::{Decoder, Encode};

const MAX_BYTES: usize = 32 << 20;
const BOOKKEEPING_BYTES: usize = 200;
const LOG: &str = "log";

pub(super) struct Known {
    pub(super) answer: Answer,
    /// When this process asked, and in which epoch. `None` if it comes from the log.
    pub(super) asked: Option<(Instant, u64)>,
    last_use: u64,
    /// Of its entry in the log.
    bytes: usize,
}

#[derive(Default)]
struct Entries {
    known: BTreeMap<Question, Known>,
    clock: u64,
    bytes: usize,
    /// Of the log's entries that were replaced or dropped.
    obsolete_bytes: usize,
}

pub(super) struct Remembered {
    dir: PathBuf,
    entries: Entries,
}

/// A length, the entry, and its CRC-32. An entry with no answer takes an earlier one back.
fn encode(question: &Question, answer: Option<&Answer>) -> Vec<u8> {
    let (body, mut entry) = (postcard::to_stdvec(&(question, answer)).unwrap_or_default(), Vec::new());
    entry.put_bytes(&body);
    entry.extend(crc32fast::hash(&body).to_le_bytes());
    entry
}

fn decode(log: &mut Decoder<'_>) -> Option<(Question, Option<Answer>)> {
    let (body, checksum) = (log.bytes().ok()?, log.fixed_u32().ok()?);
    postcard::from_bytes(body).ok().filter(|_| crc32fast::hash(body) == checksum)
}

impl Entries {
    fn replay(log: &[u8]) -> Self {
        let (mut entries, mut log) = (Self::default(), Decoder::new(log));
        while let before @ 1.. = log.remaining() {
            match decode(&mut log) {
                Some((question, Some(answer))) => {
                    entries.insert(question, answer, None, before - log.remaining())
                }
                Some((question, None)) => entries.remove(&question),
                None => {
                    // Whatever was appended after a torn entry would be out of reach.
                    entries.obsolete_bytes = usize::MAX / 2;
                    break;
                }
            }
        }
        entries
    }

    fn insert(&mut self, question: Question, answer: Answer, asked: Option<(Instant, u64)>, bytes: usize) {
        self.remove(&question);
        self.clock += 1;
        self.bytes += bytes + BOOKKEEPING_BYTES;
        self.known.insert(question, Known { answer, asked, last_use: self.clock, bytes });
    }

    fn remove(&mut self, question: &Question) {
        if let Some(known) = self.known.remove(question) {
            self.bytes -= known.bytes + BOOKKEEPING_BYTES;
            self.obsolete_bytes += known.bytes;
        }
    }

    /// Least recently used first.
    fn by_age(&self) -> Vec<Question> {
        let mut questions: Vec<_> = self.known.keys().cloned().collect();
        questions.sort_by_cached_key(|question| self.known[question].last_use);
        questions
    }

    fn keep_to_bound(&mut self) {
        if self.bytes > MAX_BYTES {
            for question in self.by_age() {
                if self.bytes > MAX_BYTES - MAX_BYTES / 4 {
                    self.remove(&question);
                }
            }
        }
    }
}

impl Remembered {
    pub(super) fn open(dir: PathBuf) -> Self {
        let mut remembered = Self { dir, entries: Entries::default() };
        if let Some(_lock) = remembered.lock() {
            // The first release keeps a file for each answer, and never deletes one.
            let others = entries_of(&remembered.dir).filter(|entry| entry.file_name() != LOG);
            others.for_each(|entry| drop(fs::remove_file(entry.path())));
            remembered.entries = Entries::replay(&fs::read(remembered.dir.join(LOG)).unwrap_or_default());
        }
        remembered.entries.keep_to_bound();
        remembered.tidy();
        remembered
    }

    fn lock(&self) -> Option<File> {
        create_private_dir(&self.dir).ok()?;
        File::open(&self.dir).ok().filter(|dir| dir.lock().is_ok())
    }

    pub(super) fn get(&mut self, question: &Question) -> Option<&Known> {
        let known = self.entries.known.get_mut(question)?;
        self.entries.clock += 1;
        known.last_use = self.entries.clock;
        Some(known)
    }

    /// Absence is not remembered, because an outage must never be reported as absence.
    pub(super) fn set(&mut self, question: &Question, answer: &Answer, asked: (Instant, u64)) {
        match self.entries.known.get_mut(question) {
            Some(known) if known.answer == *answer => known.asked = Some(asked),
            _ if *answer == Answer::Object(None) => self.forget(std::slice::from_ref(question)),
            _ => {
                let entry = encode(question, Some(answer));
                self.entries.insert(question.clone(), answer.clone(), Some(asked), entry.len());
                self.entries.keep_to_bound();
                self.append(&entry);
            }
        }
    }

    fn questions_under(&self, dir: &str) -> Vec<Question> {
        let mut questions = vec![Question::List(dir.into()), Question::Children(dir.into())];
        questions.retain(|question| self.entries.known.contains_key(question));
        for kind in [Question::Get, Question::List, Question::Children] {
            // `0` follows `/`.
            let below = self.entries.known.range(kind(format!("{dir}/"))..kind(format!("{dir}0")));
            questions.extend(below.map(|(question, _)| question.clone()));
        }
        questions
    }

    /// How many answers are known of `dir` and of what is in it.
    pub(super) fn count_under(&self, dir: &str) -> usize {
        self.questions_under(dir).len()
    }

    /// Forgets all that is known of `dir` and of what is in it.
    pub(super) fn forget_under(&mut self, dir: &str) {
        self.forget(&self.questions_under(dir));
    }

    fn forget(&mut self, questions: &[Question]) {
        let mut entries = Vec::new();
        for question in questions {
            if self.entries.known.contains_key(question) {
                self.entries.remove(question);
                entries.extend(encode(question, None));
            }
        }
        if !entries.is_empty() {
            self.append(&entries);
        }
    }

    fn append(&self, entries: &[u8]) -> Option<()> {
        let _lock = self.lock()?;
        let mut log = File::options().create(true).append(true).open(self.dir.join(LOG)).ok()?;
        let len = log.metadata().ok()?.len();
        log.write_all(entries).inspect_err(|_| drop(log.set_len(len))).ok()
    }

    /// Rewrites the log if that is due.
    pub(super) fn tidy(&mut self) -> Option<()> {
        let path = self.dir.join(LOG);
        let len = path.metadata().ok()?.len() as usize;
        if self.entries.obsolete_bytes <= len / 4 && len <= 2 * MAX_BYTES {
            return None;
        }
        let _lock = self.lock()?;
        // The log has what other mounts have learned, and this one knows which of it is in use.
        let mut logged = Entries::replay(&fs::read(&path).ok()?);
        for (question, known) in &mut logged.known {
            known.last_use += self.entries.known.get(question).map_or(0, |own| own.last_use << 24);
        }
        logged.keep_to_bound();
        let entry = |question: &Question| encode(question, Some(&logged.known[question].answer));
        replace_file(&path, &logged.by_age().iter().flat_map(entry).collect::<Vec<_>>()).ok()?;
        self.entries.obsolete_bytes = 0;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_is_bounded_and_keeps_what_is_in_use_through_a_torn_write() {
        let dir = tempfile::tempdir().unwrap();
        let mut remembered = Remembered::open(dir.path().into());
        let question = |number: usize| Question::Children(format!("dir/{number}"));
        let answer = Answer::Names(vec!["x".repeat(1 << 20)]);
        for number in 0..100 {
            remembered.set(&question(number), &answer, (Instant::now(), 0));
            remembered.get(&question(0));
            remembered.tidy();
        }
        assert!(dir.path().join(LOG).metadata().unwrap().len() < 2 * MAX_BYTES as u64);
        remembered.entries.obsolete_bytes = MAX_BYTES;
        remembered.tidy();
        remembered.append(b"torn");
        let mut reopened = Remembered::open(dir.path().into());
        assert_eq!([0, 1, 99].map(|number| reopened.get(&question(number)).is_some()), [true, false, true]);
        reopened.forget_under("dir");
        assert!(Remembered::open(dir.path().into()).entries.known.is_empty());
    }
}
