//! Waiting for conditions, so that no test depends on how fast the machine is.

use std::fmt::Debug;
use std::io;
use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(poll(PATIENCE, condition), "gave up waiting until {what}");
}

/// Waits until `observe` gives `expected`.
#[track_caller]
pub fn eventually_eq<T: PartialEq + Debug>(
    what: &str,
    expected: T,
    mut observe: impl FnMut() -> T,
) {
    if !poll(PATIENCE, || observe() == expected) {
        assert_eq!(observe(), expected, "gave up waiting for {what}");
    }
}

/// Repeats a call that a signal cut short. Another test's child can do that to any socket that has
/// a timeout, by ending while its parent is starting the next.
pub fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Whether `condition` came to hold within `limit`.
pub(crate) fn poll(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > limit {
            return false;
        }
        let pause = start.elapsed() / 4;
        thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(100)));
    }
    true
}
