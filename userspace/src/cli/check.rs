//! `baywall check`.

use std::path::PathBuf;

use super::{Failure, Outcome};
use crate::io::secrets;
use crate::policy::{Peer, Policy};

/// Validate a policy, and say in plain words what it allows
#[derive(clap::Args)]
pub struct Args {
    /// The policy file
    policy: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    let policy = Policy::load(&args.policy).map_err(Failure::input)?;
    let mut warnings = policy.warnings();
    // Policies are checked away from the appliance too, where the keys should not be.
    let account = policy.account(|peer| {
        fingerprints(peer).unwrap_or_else(|error| {
            warnings.push(format!("{error:#}"));
            "no usable key on this machine".into()
        })
    });
    super::print(&account)?;
    super::warn(&warnings);
    Ok(())
}

/// Loads one peer's keys alone, so that a bad key file hides nothing about the other peers.
fn fingerprints(peer: &Peer) -> anyhow::Result<String> {
    let keys = secrets::load_keys_of(peer)?;
    let previous = keys.previous.map(|key| format!(", previous key {}", key.fingerprint()));
    Ok(format!("key fingerprint {}{}", keys.current.fingerprint(), previous.unwrap_or_default()))
}
