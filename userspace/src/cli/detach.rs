//! `baywall detach`.

use std::path::PathBuf;

use anyhow::{Context, anyhow};

use super::{Failure, Outcome};
use crate::appliance;
use crate::io::privileges::{self, Capability};
use crate::policy::Policy;

/// Remove what a crashed appliance left on its ports, and restore them (needs root)
#[derive(clap::Args)]
pub struct Args {
    /// The policy file that names the ports
    policy: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    let policy = Policy::load(&args.policy).map_err(Failure::input)?;
    let ports = policy.ports.context("the policy names no ports").map_err(Failure::Input)?;
    if !(privileges::has(Capability::NetAdmin)? && privileges::has(Capability::NetRaw)?) {
        let needs = "CAP_NET_ADMIN and CAP_NET_RAW";
        return Err(Failure::Input(anyhow!("detaching needs {needs}; run it as root")));
    }
    super::print(match appliance::detach(&ports)? {
        true => "Detached. Nothing crosses these ports now.\n",
        false => "Nothing was attached.\n",
    })
}
