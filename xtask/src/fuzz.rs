//! `cargo xtask fuzz`: coverage-guided fuzzing with libFuzzer, on the stable compiler.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Mutex;
use std::thread;

use crate::setup;
use crate::shell::{self, Result, Run, cargo, command, say};

const USAGE: &str = "usage: cargo xtask fuzz [--seconds N] [--jobs N] [TARGET...]";
/// What cargo-fuzz asks of LLVM, less the sanitizers, which need a nightly compiler.
const COVERAGE: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table";

pub fn run(mut arguments: &[&str]) -> Result {
    let (mut seconds, mut jobs): (u32, usize) = (300, thread::available_parallelism()?.get());
    let mut wanted = Vec::new();
    while let [first, rest @ ..] = arguments {
        arguments = match (*first, rest) {
            ("--seconds", [value, rest @ ..]) => {
                seconds = value.parse()?;
                rest
            }
            ("--jobs", [value, rest @ ..]) => {
                jobs = value.parse()?;
                rest
            }
            _ if first.starts_with('-') => return Err(USAGE.into()),
            _ => {
                wanted.push(*first);
                rest
            }
        };
    }
    let folder = shell::target_dir().join("fuzz");
    let fuzzer = build(&folder)?;
    let names = command(&fuzzer).env("BAYWALL_SEEDS", folder.join("corpus")).read()?;
    if let Some(unknown) = wanted.iter().find(|name| !names.lines().any(|known| known == **name)) {
        return Err(format!("no target is named {unknown}; there are:\n{names}").into());
    }
    let queue = Mutex::new(names.lines().filter(|name| wanted.is_empty() || wanted.contains(name)));
    let next = || queue.lock().ok()?.next();
    let work = || {
        let outcomes = std::iter::from_fn(next).map(|name| fuzz(&fuzzer, &folder, name, seconds));
        outcomes.filter_map(|outcome| outcome.err().map(|error| say(&error.to_string()))).count()
    };
    let failed: usize = thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs.max(1)).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap_or(1)).sum()
    });
    if failed > 0 { Err(format!("{failed} targets failed").into()) } else { Ok(()) }
}

/// Overflow checks and assertions are on.
fn build(folder: &Path) -> Result<std::path::PathBuf> {
    setup::apt(&["g++"])?;
    let mut build = cargo();
    build.args([
        "build",
        "--locked",
        "--profile",
        "fuzz",
        "--package",
        "baywall",
        "--bin",
        "fuzz",
        "--features",
        "fuzz",
    ]);
    // Naming the target keeps the flags from build scripts.
    build.args(["--target", "host-tuple", "--target-dir"]).arg(folder);
    build
        .env("RUSTFLAGS", format!("{COVERAGE} -Cllvm-args=-sanitizer-coverage-trace-compares"))
        .run()?;
    let host = command("rustc").args(["--print", "host-tuple"]).read()?;
    Ok(folder.join(host).join("fuzz/fuzz"))
}

/// An input that fails lands in `userspace/fuzz/found`, where the tests run it from then on.
fn fuzz(fuzzer: &Path, folder: &Path, name: &str, seconds: u32) -> Result {
    let (log, found) =
        (folder.join(format!("{name}.log")), shell::root().join("userspace/fuzz/found"));
    fs::create_dir_all(&found)?;
    let mut run = command(fuzzer);
    run.env("BAYWALL_FUZZ", name).arg(folder.join("corpus").join(name)).stderr(File::create(&log)?);
    run.args([
        format!("-max_total_time={seconds}"),
        format!("-artifact_prefix={}/{name}.", found.display()),
    ]);
    let status =
        run.args(["-timeout=20", "-report_slow_units=20", "-rss_limit_mb=1024"]).status()?;
    if !status.success() {
        return Err(format!("{name} FAILED; see {}", log.display()).into());
    }
    let text = String::from_utf8_lossy(&fs::read(&log)?).into_owned();
    say(&format!(
        "{name}: {}",
        text.lines().rfind(|line| line.contains("DONE")).unwrap_or_default()
    ));
    Ok(())
}
