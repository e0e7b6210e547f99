//! Named points between the steps of a protocol, where tests stop, fail or kill a process.
//!
//! `FACETFS_FAILPOINTS` holds `NAME=ACTION` pairs, separated by `;`. The actions are `kill`, `error`
//! and `pause:DIR`, which creates `DIR/NAME.reached` and waits until `DIR/NAME.go` exists.

use std::collections::HashMap;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use super::error::{Error, IoContext, Result};

static ACTIONS: LazyLock<HashMap<String, String>> = LazyLock::new(|| {
    let spec = std::env::var("FACETFS_FAILPOINTS").unwrap_or_default();
    spec.split(';').filter_map(|pair| pair.split_once('=')).map(|(k, v)| (k.into(), v.into())).collect()
});

#[cfg(test)]
type Interceptor = Box<dyn FnMut(&str)>;
#[cfg(test)]
thread_local!(static INTERCEPTOR: std::cell::RefCell<Option<Interceptor>> = const { std::cell::RefCell::new(None) });

/// Calls `intercept` at every fail point that this thread reaches.
#[cfg(test)]
pub(crate) fn intercept_on_this_thread(intercept: impl FnMut(&str) + 'static) {
    INTERCEPTOR.set(Some(Box::new(intercept)));
}

/// A named step of a protocol, at which a test may kill, fail or pause the process.
pub(crate) fn failpoint(name: &str) -> Result<()> {
    #[cfg(test)]
    INTERCEPTOR.with_borrow_mut(|intercept| intercept.iter_mut().for_each(|intercept| intercept(name)));
    let Some(action) = ACTIONS.get(name) else { return Ok(()) };
    if action == "kill" {
        die();
    }
    let Some(dir) = action.strip_prefix("pause:").map(Path::new) else {
        return Err(Error::other(format!("injected failure at {name}")));
    };
    std::fs::write(dir.join(format!("{name}.reached")), "").at("write in", dir)?;
    while !dir.join(format!("{name}.go")).exists() {
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Ends the process as `kill -9` would, with no destructor run.
fn die() -> ! {
    let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    std::process::abort()
}
