//! The demo's child processes. Each has its own process group, so that Ctrl-C reaches only the
//! demo, which then ends them in order.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, bail, ensure};

use crate::io::signals;

/// How long a process has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(5);

/// Runs a command to its end, and returns its standard output.
pub fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.process_group(0).output().map_err(|error| not_started(command, error))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{}` failed: {}", line(command), complaint.trim_end());
    Ok(output.stdout)
}

/// A process that runs until this is dropped.
pub struct Daemon {
    name: &'static str,
    child: Child,
    log: PathBuf,
}

impl Daemon {
    pub fn start(name: &'static str, command: &mut Command, log: &Path) -> Result<Daemon> {
        let file = File::create(log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
        let child = signals::end_with_parent(command).spawn();
        let child = child.map_err(|error| not_started(command, error))?;
        Ok(Daemon { name, child, log: log.to_owned() })
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("{} stopped ({status})", self.name),
            None => Ok(()),
        }
    }

    pub fn hang_up(&mut self) -> io::Result<()> {
        signals::send(&mut self.child, libc::SIGHUP)
    }

    /// The last lines that it wrote, each behind its name.
    pub fn last_words(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let skipped = log.lines().count().saturating_sub(10);
        log.lines().skip(skipped).map(|line| format!("\n  {}: {line}", self.name)).collect()
    }

    fn stop(&mut self) -> io::Result<()> {
        signals::send(&mut self.child, libc::SIGTERM)?;
        let start = Instant::now();
        while self.child.try_wait()?.is_none() && start.elapsed() < GRACE {
            sleep(Duration::from_millis(5));
        }
        self.child.kill()?;
        self.child.wait().map(drop)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            super::warn(&Error::new(error).context(format!("cannot stop {}", self.name)));
        }
    }
}

fn not_started(command: &Command, error: io::Error) -> Error {
    if error.kind() == ErrorKind::NotFound && command.get_program() == "ip" {
        return anyhow!("the demo needs the `ip` command: install iproute2");
    }
    anyhow!("cannot run `{}`: {error}", line(command))
}

fn line(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}
