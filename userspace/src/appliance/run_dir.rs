//! The folder that holds the appliances' control sockets, and what they changed about their ports.

use std::env;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::io::privileges::user_id;

const SYSTEM: &str = "/run/baywall";

/// Where an appliance of this user, or else of root, would be found.
pub fn candidates() -> Vec<PathBuf> {
    let variable =
        |name: &str| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    if let Some(chosen) = variable("BAYWALL_RUN_DIR") {
        return vec![chosen];
    }
    let own = match (user_id(), variable("XDG_RUNTIME_DIR")) {
        (0, _) => return vec![SYSTEM.into()],
        (_, Some(runtime)) => runtime.join("baywall"),
        (user, None) => env::temp_dir().join(format!("baywall-{user}")),
    };
    vec![own, SYSTEM.into()]
}

/// Makes this user's folder if need be. It must be their own, and not writable by everyone.
pub fn create() -> Result<PathBuf> {
    let folder = candidates().remove(0);
    let metadata = DirBuilder::new()
        .recursive(true)
        .mode(0o755)
        .create(&folder)
        .and_then(|()| fs::metadata(&folder));
    let metadata = metadata.with_context(|| {
        format!("cannot make {}; BAYWALL_RUN_DIR names another folder", folder.display())
    })?;
    ensure!(
        metadata.uid() == user_id() && metadata.mode() & 0o002 == 0,
        "another user can write to {}; set BAYWALL_RUN_DIR to a folder of your own",
        folder.display()
    );
    Ok(folder)
}
