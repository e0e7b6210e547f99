//! Progress bars, and stopping cleanly on a signal.

use std::io::IsTerminal;
use std::path::Path;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::base::files::entries_of;
use crate::base::parallel::{self, Ticker};
use crate::base::progress::{Progress, interrupt_flag};

const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

/// Shows a [`Progress`] on a terminal until dropped. Meanwhile the first SIGINT or SIGTERM asks the
/// operation to stop, and a second ends the process.
pub(super) struct Bar {
    pub(super) progress: Progress,
    shown: Option<(ProgressBar, Ticker)>,
}

impl Bar {
    pub(super) fn start(verb: &'static str) -> Self {
        let progress = Progress::default();
        for signal in [SIGINT, SIGTERM] {
            let _ = signal_hook::flag::register_conditional_default(signal, progress.stop_flag());
            let _ = signal_hook::flag::register(signal, progress.stop_flag());
            let _ = signal_hook::flag::register(signal, interrupt_flag());
        }
        let shown = std::io::stderr().is_terminal().then(|| {
            let style = ProgressStyle::with_template(
                "{prefix} {wide_bar} {binary_bytes}/{binary_total_bytes}, {msg}, {binary_bytes_per_sec}",
            );
            let bar = ProgressBar::new(0).with_style(style.expect("the template is valid")).with_prefix(verb);
            let (drawn, counted) = (bar.clone(), progress.clone());
            let redraw = move || {
                drawn.set_length(counted.total_bytes().max(counted.bytes()));
                drawn.set_position(counted.bytes());
                drawn.set_message(format!("{} files", counted.files()));
            };
            (bar, Ticker::start("progress", REDRAW_INTERVAL, redraw))
        });
        Self { progress, shown }
    }

    /// Takes the bar off the screen while `print` runs.
    pub(super) fn pause_for<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.shown {
            Some((bar, _)) => bar.suspend(print),
            None => print(),
        }
    }

    /// For an upload of `dir`, whose size is added up alongside if there is a bar to show it.
    pub(super) fn for_upload(dir: &Path) -> Self {
        let bar = Self::start("uploading");
        if bar.shown.is_some() {
            let (progress, mut pending) = (bar.progress.clone(), vec![dir.to_owned()]);
            parallel::spawn("measure", move || {
                while let Some(dir) = pending.pop() {
                    for (entry, metadata) in entries_of(&dir)
                        .filter_map(|entry| entry.metadata().ok().map(|metadata| (entry, metadata)))
                    {
                        if metadata.is_dir() {
                            pending.push(entry.path())
                        } else {
                            progress.expect_bytes(metadata.len())
                        }
                    }
                }
            });
        }
        bar
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.shown.take().inspect(|(bar, _)| bar.finish_and_clear());
    }
}
