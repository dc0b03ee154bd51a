//! `cargo xtask bench`: builds what tests/benches/compare needs, and runs it.

use serde_json::Value;

use crate::setup;
use crate::shell::{self, Result, Run, cargo, say};

const BAYWALL: [&str; 3] = ["--locked", "--package", "baywall"];
const INTERNALS: [&str; 2] = ["--features", "internals"];

pub fn run(arguments: &[&str]) -> Result {
    setup::apt(&[setup::DEMO_PACKAGES, setup::BENCH_PACKAGES].concat())?;
    let target = shell::target_dir();
    // The driver only starts and watches other programs, so a debug build will do.
    let mut driver = cargo();
    driver.args([
        "test",
        "--quiet",
        "--locked",
        "--package",
        "baywall-tests",
        "--bench",
        "compare",
    ]);
    if !arguments.contains(&"--help") {
        // The product is built as users build it, with no feature.
        cargo().args(["build", "--release"]).args(BAYWALL).run()?;
        cargo()
            .args(["build", "--release", "--example", "rig"])
            .args(BAYWALL)
            .args(INTERNALS)
            .run()?;
        let names_a_row = arguments.iter().any(|word| word.starts_with(char::is_alphabetic));
        if arguments.contains(&"micro") || !(names_a_row || arguments.contains(&"--quick")) {
            driver.env("BAYWALL_MICRO", build_micro()?);
        }
        if !shell::is_root()? {
            driver.args(["--config", "target.'cfg(unix)'.runner=['sudo', '--preserve-env']"]);
        }
    }
    driver.env("BAYWALL", target.join("release/baywall"));
    driver.env("BAYWALL_RIG", target.join("release/examples/rig"));
    driver.env("BAYWALL_PLOT", target.join("performance.svg"));
    driver.arg("--").args(arguments).run()
}

/// Returns the path of the program that `cargo bench --features internals` runs.
fn build_micro() -> Result<String> {
    say("building the micro-benchmarks");
    let mut build = cargo();
    build.args(["bench", "--no-run", "--bench", "micro", "--message-format", "json"]);
    let messages = build.args(BAYWALL).args(INTERNALS).read()?;
    let messages = messages.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let mut programs = messages.filter(|message| message["target"]["name"] == "micro");
    let path = programs.find_map(|message| message["executable"].as_str().map(str::to_owned));
    Ok(path.ok_or("cargo built no micro-benchmarks")?)
}
