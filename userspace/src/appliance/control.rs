//! The control socket. A client connects, and reads a version line and the status as JSON.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::run_dir;
use crate::io::privileges;
use crate::policy::Policy;
use crate::report::Report;

const GREETING: &str = "baywall-status 1\n";
const PATIENCE: Duration = Duration::from_secs(10);
/// Far more than the status of the largest policy.
const MAX_STATUS: u64 = 64 << 20;

/// Holds the appliance's name. Dropping it removes the socket.
pub struct Control {
    pub listener: UnixListener,
    path: PathBuf,
    _lock: File,
}

impl Control {
    pub fn open(folder: &Path, policy: &Policy) -> Result<Control> {
        let name = &policy.name;
        let lock = File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(folder.join(format!("{name}.lock")))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("an appliance named {name:?} is already running; give each its own `name`")
            }
            result => result?,
        }
        let group = policy.control_group.as_ref().map(|group| {
            privileges::group_id(group).with_context(|| {
                format!("[control] names the group {group:?}, which does not exist")
            })
        });
        let path = socket_in(folder, name);
        fs::remove_file(&path).ok();
        let listener = UnixListener::bind(&path)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        let control = Control { listener, path, _lock: lock };
        chown(&control.path, None, group.transpose()?)
            .context("cannot give the control socket to its group")?;
        let mode = if policy.control_group.is_some() { 0o660 } else { 0o600 };
        fs::set_permissions(&control.path, Permissions::from_mode(mode))?;
        // Under a loose umask, anyone could have connected until now.
        control.listener.set_nonblocking(true)?;
        while control.listener.accept().is_ok() {}
        Ok(control)
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

/// What a client of the socket reads.
pub fn answer(report: &Report) -> Result<Vec<u8>> {
    Ok([GREETING.as_bytes(), &serde_json::to_vec(report)?].concat())
}

/// Asks the running appliance of this name for its status.
pub fn ask(name: &str) -> Result<Report> {
    let mut failure = anyhow!("no appliance named {name:?} is running");
    for folder in run_dir::to_ask() {
        let folder = match folder {
            Ok(folder) => folder,
            Err(refusal) => {
                failure = refusal;
                continue;
            }
        };
        match UnixStream::connect(socket_in(&folder, name)) {
            Ok(stream) => {
                return read(stream)
                    .with_context(|| format!("cannot read the status of the appliance {name:?}"));
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                failure = anyhow!(
                    "only root and the group named in [control] may ask the appliance {name:?}"
                );
            }
            Err(_) => {}
        }
    }
    Err(failure)
}

fn read(stream: UnixStream) -> Result<Report> {
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut text = String::new();
    stream.take(MAX_STATUS).read_to_string(&mut text)?;
    ensure!(!text.is_empty(), "it is busy, starting or stopping");
    let report = text.strip_prefix(GREETING).and_then(|json| serde_json::from_str(json).ok());
    // Serde leaves a flattened part out, with no error, if it cannot read one of its keys.
    let is_whole = |report: &Report| {
        let appliance = report.appliance.as_ref();
        appliance.is_some_and(|it| it.ports.is_empty() || report.conversations.is_some())
    };
    report.filter(is_whole).context("it is of another release; restart it")
}

fn socket_in(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}.sock"))
}
