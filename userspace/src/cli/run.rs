//! `baywall run`.

use std::path::PathBuf;

use super::{Failure, Outcome};
use crate::appliance::Plan;

/// Run the appliance until SIGTERM or SIGINT; SIGHUP reloads (needs root for Ethernet ports)
#[derive(clap::Args)]
pub struct Args {
    /// The policy file
    policy: PathBuf,
    /// Take a port even if it has a routable address, which the host then loses
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> Outcome {
    Ok(Plan::new(&args.policy, args.force).map_err(Failure::Input)?.run()?)
}
