//! `baywall status`.

use std::io::{IsTerminal, Write, stdout};
use std::path::PathBuf;
use std::time::Duration;

use super::{Failure, Outcome};
use crate::appliance::control;
use crate::policy::Policy;

/// Moves the cursor to the top, and clears the screen.
const CLEAR: &str = "\x1b[H\x1b[2J";

/// Report on the running appliance that has this policy's name
#[derive(clap::Args)]
pub struct Args {
    /// The policy file
    policy: PathBuf,
    /// Print the report as JSON; with --watch, one line for each report
    #[arg(long)]
    json: bool,
    /// Report again every second, until interrupted
    #[arg(long)]
    watch: bool,
}

pub fn run(args: Args) -> Outcome {
    let name = Policy::name_in(&args.policy).map_err(Failure::input)?;
    let first = control::ask(&name)?;
    if !args.watch {
        return super::print_report(&first, args.json);
    }
    let mut status = Ok(first);
    let gap = if stdout().is_terminal() { CLEAR } else { "\n" };
    loop {
        // The appliance may be restarting.
        let text = match status {
            Ok(report) if args.json => serde_json::to_string(&report)? + "\n",
            Ok(report) => format!("{gap}{}", report.text()),
            Err(error) => {
                super::say(format_args!("baywall: {error:#}"));
                String::new()
            }
        };
        if stdout().write_all(text.as_bytes()).is_err() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(1));
        status = control::ask(&name);
    }
}
