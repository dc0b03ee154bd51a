//! `cargo xtask`: the project's own commands. Each installs what it needs, and says so.

mod bench;
mod ebpf;
mod fuzz;
mod package;
mod setup;
mod shell;
mod test;

use std::env;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use shell::{Result, Run};

const USAGE: &str = "\
usage: cargo xtask COMMAND

  demo [ARG...]      build baywall and run `baywall demo`
  test               run every lint, check and test
  test FILTER...     run only the tests that match
  bench [ROW...]     measure baywall beside its peers; --help lists the rows and options
  soak [SECONDS]     run mixed traffic and floods through a release build, for ten minutes
  fuzz [TARGET...]   fuzz each target for --seconds N (300), with --jobs N at once
  deb                build a Debian package
  check-install      try that package, and `cargo install --git`, outside the checkout
  build-ebpf         rebuild userspace/bpf/baywall.o from ebpf/ and common/
  check-ebpf         fail if that object is stale
";

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let outcome = match arguments.as_slice() {
        rustc if ebpf::wrapper::is_called() => ebpf::wrapper::run(rustc),
        ["demo", rest @ ..] => demo(rest),
        ["test", filters @ ..] => test::run(filters),
        ["bench", rest @ ..] => bench::run(rest),
        ["soak"] => test::soak("600"),
        ["soak", seconds] => test::soak(seconds),
        ["fuzz", rest @ ..] => fuzz::run(rest),
        ["deb"] => package::deb().map(|package| println!("{}", package.display())),
        ["check-install"] => package::check_install(),
        ["build-ebpf"] => ebpf::update(),
        ["check-ebpf"] => ebpf::check(),
        ["help" | "--help" | "-h"] => {
            print!("{USAGE}");
            Ok(())
        }
        _ => {
            eprint!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error}");
            ExitCode::FAILURE
        }
    }
}

fn demo(arguments: &[&str]) -> Result {
    setup::apt(setup::DEMO_PACKAGES)?;
    shell::cargo().args(["build", "--release", "--locked", "--package", "baywall"]).run()?;
    // The demo replaces this process, so that Ctrl-C returns to the prompt after its clean-up.
    let binary = shell::target_dir().join("release/baywall");
    let error = shell::as_root(&binary)?.arg("demo").args(arguments).exec();
    Err(format!("cannot start {}: {error}", binary.display()).into())
}
