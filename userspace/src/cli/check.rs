//! `baywall check`.

use std::path::PathBuf;

use super::{Failure, Outcome};
use crate::policy::Policy;

/// Validate a policy, and say in plain words what it allows
#[derive(clap::Args)]
pub struct Args {
    /// The policy file
    policy: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    let policy = Policy::load(&args.policy).map_err(Failure::input)?;
    super::print(&policy.account(|peer| format!("key in {}", peer.key_file.display())))?;
    for warning in policy.warnings() {
        eprintln!("warning: {warning}");
    }
    Ok(())
}
