//! `cargo xtask test`: all that CI runs.

use std::path::Path;
use std::process::Command;

use crate::shell::{self, Result, Run, cargo, command};
use crate::{ebpf, setup};

/// Runs every check and test, or only the tests that `filters` match.
pub fn run(filters: &[&str]) -> Result {
    setup::apt(&[setup::DEMO_PACKAGES, setup::TEST_PACKAGES].concat())?;
    let python = setup::python()?;
    if filters.is_empty() {
        lint(&python)?;
        ebpf::check()?;
    }
    run_tests(&python, filters)?;
    if filters.is_empty() {
        // The published vectors, and all else about sealing, against the other cipher library.
        let mut test = cargo_test("debug")?;
        test.args(["--workspace", "--lib", "--features", "baywall/aws-lc", "link::tests"]).run()?;
    }
    Ok(())
}

pub fn soak(seconds: &str) -> Result {
    setup::apt(&[setup::DEMO_PACKAGES, setup::TEST_PACKAGES].concat())?;
    cargo().args(["build", "--release", "--locked", "--package", "baywall"]).run()?;
    let mut test = cargo_test("release")?;
    test.args(["--package", "baywall-tests", "--test", "cases", "soak::", "--", "--nocapture"]);
    test.env("BAYWALL_SOAK_SECONDS", seconds).run()
}

fn lint(python: &Path) -> Result {
    setup::rust_components()?;
    cargo().args(["fmt", "--all", "--check"]).run()?;
    cargo().args(["fmt", "--check", "--manifest-path", "ebpf/Cargo.toml"]).run()?;
    command(python).args(["-m", "ruff", "check"]).run()?;
    command(python).args(["-m", "ruff", "format", "--check"]).run()?;
    // Features replace code as well as add it.
    for features in [&[][..], &["--all-features"]] {
        let mut clippy = cargo();
        clippy.args(["clippy", "--workspace", "--all-targets", "--locked"]).args(features);
        clippy.args(["--", "-D", "warnings"]).run()?;
    }
    ebpf::clippy()
}

fn run_tests(python: &Path, filters: &[&str]) -> Result {
    // `cargo test` alone would not build the binary that the black-box tests run.
    cargo().args(["build", "--workspace", "--all-targets", "--locked"]).run()?;
    let mut test = cargo_test("debug")?;
    test.args(["--workspace", "--no-fail-fast", "--"]).args(filters);
    test.env("BAYWALL_PYTHON", python).env("BAYWALL_PROMTOOL", setup::promtool()?).run()
}

/// `profile` is that of the binary under test.
fn cargo_test(profile: &str) -> Result<Command> {
    let mut test = cargo();
    test.args(["test", "--locked"])
        .env("BAYWALL", shell::target_dir().join(profile).join("baywall"));
    if !shell::is_root()? {
        // Only the test programs get root, so the build's files stay the user's.
        test.args(["--config", "target.'cfg(unix)'.runner=['sudo', '--preserve-env']"]);
    }
    Ok(test)
}
