//! The command line. Each command has a file, with its arguments and its `run`.

mod bench;
mod check;
mod demo;
mod detach;
mod flood_model;
mod keygen;
mod learn;
mod manual;
mod progress;
mod replay;
mod run;
mod serial_model;
mod status;

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use baywall_common::Nanos;
use clap::Parser;

use crate::policy::Policy;
use crate::report::Report;

/// An inline appliance that filters, seals and times substation traffic.
#[derive(Parser)]
#[command(name = "baywall", version)]
enum Command {
    Demo(demo::Args),
    Run(run::Args),
    Status(status::Args),
    Detach(detach::Args),
    Check(check::Args),
    Keygen(keygen::Args),
    Replay(replay::Args),
    Bench(bench::Args),
    Learn(learn::Args),
    FloodModel(flood_model::Args),
    SerialModel(serial_model::Args),
    Manual(manual::ManualArgs),
    Completions(manual::CompletionsArgs),
}

/// Why a command ended early. `?` makes a [`Failure::Working`].
pub enum Failure {
    /// Exit status 1.
    Working(anyhow::Error),
    /// Bad usage or input: exit status 2.
    Input(anyhow::Error),
}

type Outcome = Result<(), Failure>;

impl Failure {
    fn input(error: impl Into<anyhow::Error>) -> Failure {
        Failure::Input(error.into())
    }
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Failure {
        Failure::Working(error.into())
    }
}

/// Runs the command named by the process's arguments.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo(args) => demo::run(args),
        Command::Run(args) => run::run(args),
        Command::Status(args) => status::run(args),
        Command::Detach(args) => detach::run(args),
        Command::Manual(args) => manual::pages(args),
        Command::Completions(args) => manual::completions(args),
        Command::Check(args) => check::run(args),
        Command::Keygen(args) => keygen::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Learn(args) => learn::run(args),
        Command::FloodModel(args) => flood_model::run(args),
        Command::SerialModel(args) => serial_model::run(args),
    };
    let (error, status) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Working(error)) => (error, 1),
        Err(Failure::Input(error)) => (error, 2),
    };
    say(format_args!("baywall: {error:#}"));
    ExitCode::from(status)
}

/// Writes a result to standard output. A reader that has left, as `head` does, is no failure.
fn print(text: &str) -> Outcome {
    match io::stdout().lock().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Writes a line to standard error. `eprintln!` would panic if the reader has left.
fn say(line: impl Display) {
    writeln!(io::stderr(), "{line}").ok();
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
}

/// Reads `--budget`, which takes what a policy's `budget` takes.
fn budget(text: &str) -> Result<Nanos, &'static str> {
    let policy = format!("version = 1\nbudget = {text:?}");
    let policy = Policy::parse(policy.as_bytes(), Path::new("--budget"));
    policy.map(|policy| policy.budget).map_err(|_| "write a duration such as 4ms or 600us")
}

fn print_report(report: &Report, as_json: bool) -> Outcome {
    print(&if as_json { serde_json::to_string_pretty(report)? + "\n" } else { report.text() })
}
