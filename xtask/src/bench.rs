//! `cargo xtask bench`: builds what tests/benches/compare needs, and runs it.

use crate::setup;
use crate::shell::{self, Result, Run, cargo};

const BAYWALL: [&str; 3] = ["--locked", "--package", "baywall"];
const INTERNALS: [&str; 2] = ["--features", "internals"];
const AWS_LC: &str = "--aws-lc";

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
        // The product is built as users build it, without `internals`.
        let cipher = if arguments.contains(&AWS_LC) { &["--features", "aws-lc"][..] } else { &[] };
        cargo().args(["build", "--release"]).args(BAYWALL).args(cipher).run()?;
        cargo().args(["build", "--release", "--examples"]).args(BAYWALL).args(INTERNALS).run()?;
        let names_a_row = arguments.iter().any(|word| word.starts_with(char::is_alphabetic));
        if arguments.contains(&"micro") || !(names_a_row || arguments.contains(&"--quick")) {
            driver.env("BAYWALL_MICRO", target.join("release/examples/micro"));
        }
        if !shell::is_root()? {
            driver.args(["--config", "target.'cfg(unix)'.runner=['sudo', '--preserve-env']"]);
        }
    }
    driver.env("BAYWALL", target.join("release/baywall"));
    driver.env("BAYWALL_RIG", target.join("release/examples/rig"));
    driver.env("BAYWALL_PLOT", target.join("performance.svg"));
    driver.arg("--").args(arguments.iter().filter(|&&word| word != AWS_LC)).run()
}
