//! Finds the binary, the peers' Python and the public captures.

use std::env;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::thread;

/// The binary under test: `$BAYWALL`, or else a debug build that is brought up to date first.
pub fn binary() -> &'static Path {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| match env::var_os("BAYWALL") {
        Some(path) => root().join(path),
        None => build(),
    });
    &BINARY
}

/// `baywall ARGUMENTS`, in the test's own namespace.
pub fn baywall(arguments: &[&str]) -> Command {
    let mut command = Command::new(binary());
    command.args(arguments);
    command
}

/// The Python that has tests/requirements.txt: `$BAYWALL_PYTHON`, or else the one xtask installs.
pub fn python() -> PathBuf {
    let default = || target_dir().join("venv/bin/python");
    let python = env::var_os("BAYWALL_PYTHON").map_or_else(default, PathBuf::from);
    assert!(python.exists(), "{} is missing: run `cargo xtask test`", python.display());
    python
}

/// `../shared/captures`, or else `None` and a notice.
pub fn shared_captures() -> Option<PathBuf> {
    let folder = root().join("../shared/captures");
    if !folder.is_dir() {
        notice_skip("../shared/captures is not there");
        return None;
    }
    Some(folder)
}

/// A CPU that sends on queue 0 of a two-queue veth, and one that sends on queue 1.
pub fn cpus_for_two_queues() -> Option<[usize; 2]> {
    let allowed = crate::sys::allowed_cpus();
    let find = |queue| allowed.iter().copied().find(|cpu| cpu % 2 == queue);
    let cpus = find(0).zip(find(1)).map(<[usize; 2]>::from);
    if cpus.is_none() {
        cannot_run("it needs two CPUs");
    }
    cpus
}

pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("tests/ is inside the checkout")
}

/// Gives notice that a test cannot run on this machine, which in CI is a failure.
pub(crate) fn cannot_run(why: &str) {
    assert!(!env::var("CI").is_ok_and(|ci| ci == "true"), "cannot run in CI: {why}");
    notice_skip(why);
}

fn notice_skip(why: &str) {
    let test = thread::current().name().unwrap_or("a test").to_owned();
    // The test runner would swallow `eprintln!`.
    let _ = writeln!(io::stderr(), "SKIPPED {test}: {why}");
}

fn build() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--package", "baywall"]).current_dir(root());
    assert!(cargo.status().expect("cargo starts").success(), "baywall does not build");
    target_dir().join("debug/baywall")
}

/// The test program is `PROFILE/deps/NAME` in it.
fn target_dir() -> PathBuf {
    let program = env::current_exe().expect("the test program has a path");
    program.ancestors().nth(3).expect("the test program is in cargo's target folder").to_owned()
}
