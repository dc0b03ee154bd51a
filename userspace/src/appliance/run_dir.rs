//! The folder that holds the appliances' control sockets, and what they changed about their ports.

use std::env;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::io::privileges::user_id;

const SYSTEM: &str = "/run/baywall";
const CHOSEN: &str = "BAYWALL_RUN_DIR";
const ROOT: u32 = 0;
const OTHERS_WRITE: u32 = 0o022;

/// Makes this user's folder if need be. It must be their own, and nobody else may write to it.
pub fn create() -> Result<PathBuf> {
    let folder = variable(CHOSEN).unwrap_or_else(own);
    DirBuilder::new().recursive(true).mode(0o755).create(&folder).with_context(|| {
        format!("cannot make {}; {CHOSEN} names another folder", folder.display())
    })?;
    check(&folder, |owner| owner == user_id())?;
    Ok(folder)
}

/// The folders in which an appliance of this user, or else of root, would be found; or for each,
/// why a socket in it might be an impostor's.
pub fn to_ask() -> Vec<Result<PathBuf>> {
    let chosen = variable(CHOSEN);
    // Naming its folder is the only way to ask the appliance of a third user.
    let trusts = |owner| chosen.is_some() || [user_id(), ROOT].contains(&owner);
    let mut folders = chosen.clone().map_or_else(|| vec![own(), SYSTEM.into()], |it| vec![it]);
    folders.dedup();
    // One that is missing is left out, since anyone might make it before it is asked.
    folders.retain(|it| !fs::metadata(it).is_err_and(|error| error.kind() == ErrorKind::NotFound));
    folders.into_iter().map(|folder| check(&folder, trusts).map(|()| folder)).collect()
}

fn own() -> PathBuf {
    match (user_id(), variable("XDG_RUNTIME_DIR")) {
        (ROOT, _) => SYSTEM.into(),
        (_, Some(runtime)) => runtime.join("baywall"),
        (user, None) => env::temp_dir().join(format!("baywall-{user}")),
    }
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn check(folder: &Path, trusts: impl Fn(u32) -> bool) -> Result<()> {
    let name = folder.display();
    let unreadable = || format!("cannot look at {name}");
    // The owner of a link can point it elsewhere. A trailing slash would hide that it is one.
    let link = fs::symlink_metadata(folder.components().as_path()).with_context(unreadable)?;
    let target = fs::metadata(folder).with_context(unreadable)?;
    ensure!(
        trusts(target.uid()) && (trusts(link.uid()) || link.uid() == ROOT),
        "{name} belongs to another user; set {CHOSEN} to a folder of your own"
    );
    ensure!(
        target.mode() & OTHERS_WRITE == 0,
        "other users can write to {name}; use `chmod go-w`, or set {CHOSEN} to another folder"
    );
    Ok(())
}
