//! `baywall keygen`.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, anyhow};

use super::{Failure, Outcome};
use crate::io::secrets::{self, OsEntropy};
use crate::keys::SharedKey;

/// Write a new shared key for a pair of appliances
#[derive(clap::Args)]
pub struct Args {
    /// The file to create, with mode 0600. An existing file is never overwritten
    file: PathBuf,
}

pub fn run(Args { file: path }: Args) -> Outcome {
    let name = path.display();
    let key = SharedKey::generate(&mut OsEntropy);
    let file = secrets::create_key_file(&path).map_err(|error| {
        Failure::input(match error.kind() {
            ErrorKind::AlreadyExists => anyhow!(
                "{name} already exists, and a key is never overwritten; choose another name"
            ),
            _ => anyhow!("cannot create {name}: {error}"),
        })
    })?;
    secrets::write_key(file, &path, &key).with_context(|| format!("cannot write {name}"))?;
    super::print(&format!(
        "Wrote {name}, fingerprint {}.\nCopy it to both appliances, and name it as key_file in each one's [[peer]].\n",
        key.fingerprint()
    ))
}
