//! `baywall demo`.

use anyhow::anyhow;

use super::{Failure, Outcome};
use crate::io::privileges;
use crate::lab::demo;

/// Run traffic and faults through two appliances in network namespaces (needs root)
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Outcome {
    if privileges::user_id() != 0 {
        return Err(Failure::input(anyhow!(
            "the demo needs root, to make network namespaces and load XDP programs: run it with sudo"
        )));
    }
    Ok(demo::play()?)
}
