//! `baywall demo`.

use std::os::unix::fs::MetadataExt;

use anyhow::anyhow;

use super::{Failure, Outcome};
use crate::lab::demo;

/// Run traffic and faults through two appliances in network namespaces (needs root)
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Outcome {
    // A process's own folder under /proc belongs to its effective user.
    if std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() != 0) {
        return Err(Failure::input(anyhow!(
            "the demo needs root, to make network namespaces and load XDP programs: run it with sudo"
        )));
    }
    Ok(demo::play()?)
}
