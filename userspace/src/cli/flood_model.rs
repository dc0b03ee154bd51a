//! `baywall flood-model`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> super::Outcome {
    Err(anyhow::anyhow!("not built yet").into())
}
