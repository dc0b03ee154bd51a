//! What was changed about a port, on file, so that it can be undone after a crash too.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::io::netlink::Link;

const VERSION: u32 = 1;

pub struct Saved {
    pub before: Before,
    path: PathBuf,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Before {
    version: u32,
    /// The IDs of our XDP programs that may be attached.
    pub programs: Vec<u32>,
    pub was_down: bool,
    /// Not promiscuous.
    pub was_selective: bool,
    pub lacked_clsact: bool,
    /// The offloads that were on.
    pub features: Vec<String>,
    pub mtu: Option<u32>,
}

#[derive(Deserialize)]
struct Format {
    version: u32,
}

impl Saved {
    /// A file counts only while its program is attached, since namespaces and indexes are reused.
    pub fn load(folder: &Path, link: &Link) -> Result<Saved> {
        let namespace = fs::metadata("/proc/self/ns/net").context("/proc/self/ns/net")?.ino();
        let path = folder.join(format!("port-{namespace}-{}.json", link.index));
        let file = link.xdp.and_then(|_| fs::read(&path).ok()).unwrap_or_default();
        // The version alone, since the other fields of a later one may not be readable here.
        let version = serde_json::from_slice(&file).map_or(VERSION, |Format { version }| version);
        ensure!(
            version == VERSION,
            "a newer baywall set up {}; run its `baywall detach`",
            link.name
        );
        let is_current =
            |before: &Before| link.xdp.is_some_and(|(_, id)| before.programs.contains(&id));
        let stored = serde_json::from_slice(&file).ok().filter(is_current);
        let before = stored.unwrap_or(Before { version: VERSION, ..Before::default() });
        Ok(Saved { before, path })
    }

    /// Notes a change before it is made.
    pub fn change(&mut self, note: impl FnOnce(&mut Before)) -> Result<()> {
        note(&mut self.before);
        let draft = self.path.with_extension("new");
        let written = fs::write(&draft, serde_json::to_vec(&self.before)?)
            .and_then(|()| fs::rename(&draft, &self.path));
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn forget(self) -> Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }
}
