//! `baywall detach`.

use std::path::PathBuf;

use super::{Failure, Outcome};
use crate::appliance;
use crate::policy::Policy;

/// Remove what a crashed appliance left on its ports, and restore them (needs root)
#[derive(clap::Args)]
pub struct Args {
    /// The policy file that names the ports
    policy: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    let policy = Policy::load(&args.policy).map_err(Failure::input)?;
    super::print(match appliance::detach(&policy)? {
        true => "Detached. Nothing crosses these ports now.\n",
        false => "Nothing was attached.\n",
    })
}
