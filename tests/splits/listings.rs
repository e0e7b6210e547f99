//! Listings that overlap each other, in a directory that changes meanwhile.

use std::collections::BTreeSet;
use std::fs;
use std::mem::MaybeUninit;

use rustix::fs::RawDir;

use super::*;

/// A listing that is under way.
struct Listing {
    dir: File,
    buffer: Vec<MaybeUninit<u8>>,
    seen: Vec<String>,
}

impl Listing {
    /// Reads as many first entries as fit in `buffer_bytes`.
    fn begin(dir: &Path, buffer_bytes: usize) -> Self {
        let buffer = vec![MaybeUninit::uninit(); buffer_bytes];
        let mut listing = Self { dir: File::open(dir).unwrap(), buffer, seen: Vec::new() };
        listing.advance();
        listing
    }

    /// One `getdents`. Tells whether it found anything.
    fn advance(&mut self) -> bool {
        let mut entries = RawDir::new(&self.dir, &mut self.buffer);
        while let Some(entry) = entries.next() {
            self.seen.push(entry.unwrap().file_name().to_str().unwrap().to_owned());
            if entries.is_buffer_empty() {
                return true;
            }
        }
        false
    }

    fn finish(mut self) -> BTreeSet<String> {
        while self.advance() {}
        self.seen.retain(|name| name != "." && name != "..");
        let names: BTreeSet<_> = self.seen.iter().cloned().collect();
        assert_eq!(names.len(), self.seen.len(), "a name is listed twice");
        names
    }
}

/// What glibc reads at once.
const USUAL_BUFFER: usize = 32 << 10;
const SMALL_BUFFER: usize = 512;

#[track_caller]
fn assert_has_all(listed: &BTreeSet<String>, stayed: &BTreeSet<String>, case: &str) {
    assert_eq!(stayed.difference(listed).count(), 0, "{case}: entries missed, of {}", stayed.len());
}

/// Removes every fourth of `names` while an older listing is halfway, and then lets a newer one overlap it.
fn assert_overlapping_listings_are_right(dir: &Path, names: &[String], buffer: usize, remove: impl Fn(&str)) {
    let mut older = Listing::begin(dir, buffer);
    while older.seen.len() < names.len() / 2 && older.advance() {}
    let mut stayed: BTreeSet<_> = names.iter().cloned().collect();
    for name in names.iter().step_by(4) {
        remove(name);
        stayed.remove(name);
    }
    let newer = Listing::begin(dir, buffer);
    assert_has_all(&older.finish(), &stayed, "the older listing");
    for (listed, case) in
        [(newer.finish(), "the newer listing"), (Listing::begin(dir, buffer).finish(), "the next")]
    {
        assert_has_all(&listed, &stayed, case);
        assert_eq!(listed.difference(&stayed).count(), 0, "{case}: entries that had gone before it began");
    }
}

fn make_files(dir: &Path, count: usize) -> Vec<String> {
    fs::create_dir_all(dir).unwrap();
    let names: Vec<_> = (0..count).map(|number| format!("{number:04}")).collect();
    names.iter().for_each(|name| drop(File::create(dir.join(name)).unwrap()));
    names
}

#[test]
fn a_slow_listing_has_every_entry_that_stayed_while_a_quick_one_overtakes_it() {
    let host = new_host();
    let _mount = mount_with_split(&host, "");
    // With the two dots, 126 and 894 such names fill whole pages of the kernel's copy of a listing.
    for (count, staying, buffer) in
        [(2000, 894, USUAL_BUFFER), (400, 126, SMALL_BUFFER), (400, 200, SMALL_BUFFER)]
    {
        let dir = host.path(format!("s/{staying}"));
        let names = make_files(&dir, count);
        let slow = Listing::begin(&dir, buffer);
        assert_eq!(Listing::begin(&dir, buffer).finish().len(), count);
        let (gone, stayed) = names.split_at(count - staying);
        gone.iter().for_each(|name| fs::remove_file(dir.join(name)).unwrap());
        let stayed = stayed.iter().cloned().collect();
        assert_eq!(Listing::begin(&dir, buffer).finish(), stayed);
        assert_has_all(&slow.finish(), &stayed, "the slow listing");
    }
}

#[test]
fn a_listing_has_no_entry_that_was_deleted_or_moved_away_before_it_began() {
    let host = new_host();
    let based = make_files(&host.path("src/based"), 600);
    base_on_src(&host);
    let _mount = mount_with_split(&host, "");
    let dir = host.path("s/new");
    assert_overlapping_listings_are_right(&dir, &make_files(&dir, 3000), USUAL_BUFFER, |name| {
        fs::remove_file(dir.join(name)).unwrap()
    });
    let dir = host.path("s/based");
    assert_overlapping_listings_are_right(&dir, &based, SMALL_BUFFER, |name| {
        fs::rename(dir.join(name), host.path("s").join(name)).unwrap()
    });
}

#[test]
fn a_listing_has_every_entry_that_was_made_before_it_began() {
    let host = new_host();
    let _mount = mount_with_split(&host, "");
    let dir = host.path("s/dir");
    let mut names: BTreeSet<_> = make_files(&dir, 500).into_iter().collect();
    let (older, stayed) = (Listing::begin(&dir, SMALL_BUFFER), names.clone());
    for name in ["!first", "0250middle", "last"] {
        fs::write(dir.join(name), "").unwrap();
        names.insert(name.into());
    }
    let newer = Listing::begin(&dir, SMALL_BUFFER);
    assert_has_all(&older.finish(), &stayed, "the older listing");
    assert_eq!(newer.finish(), names);
}

#[test]
fn listings_of_labels_are_right_while_labels_go() {
    let host = new_host();
    host.write("src/file", "text");
    upload(&host, "src");
    // Long names, so that few of them take several replies.
    let labels: Vec<_> = (0..48).map(|number| format!("{number:0128}")).collect();
    labels
        .iter()
        .for_each(|label| drop(host.ok(&format!("label set --repo r --label {label} --bundle latest"))));
    let _mount = host.mount("mnt", "");
    assert_overlapping_listings_are_right(&host.path("mnt/repos/r/labels"), &labels, SMALL_BUFFER, |label| {
        host.ok(&format!("label delete --repo r --label {label}"));
    });
}

#[test]
#[ignore = "long: make test-all"]
fn listings_of_bundles_are_right_while_bundles_go() {
    let host = new_host();
    host.write("src/file", "text");
    let bundles: Vec<_> = (0..60).map(|_| upload(&host, "src")).collect();
    let _mount = host.mount("mnt", "");
    assert_overlapping_listings_are_right(&host.path("mnt/repos/r/bundles"), &bundles, SMALL_BUFFER, |id| {
        host.ok(&format!("bundle delete --repo r --bundle {id} --force"));
    });
}
