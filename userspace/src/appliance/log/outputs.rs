//! Where the log goes: standard error, a file, syslog, and a capture of denied frames.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use baywall_common::Nanos;

use super::line::Line;
use crate::capture;
use crate::policy::LogSettings;

/// The facility `daemon`, at the severities `warning` and `notice`.
const SYSLOG_WARNING: u8 = 3 << 3 | 4;
const SYSLOG_NOTICE: u8 = 3 << 3 | 5;
const PCAP_HEADER: u64 = 24;
const PCAP_RECORD: u64 = 16;

#[derive(Default)]
pub struct Outputs {
    file: Option<File>,
    syslog: Option<(UnixDatagram, PathBuf)>,
    capture: Option<Capture>,
    /// Whether the last line failed, so that a full disk is reported once.
    is_failing: bool,
}

/// When the file has half the allowed bytes, it replaces its predecessor, whose name ends in `.1`.
struct Capture {
    path: PathBuf,
    limit: u64,
    /// None after a failure, which may have left half a record.
    writer: Option<capture::Writer<File>>,
    size: u64,
}

impl Outputs {
    /// An output that cannot be opened stays as it was, and the others change all the same.
    pub fn open(&mut self, settings: &LogSettings) -> Result<()> {
        let outcomes = [
            self.open_file(settings.file.as_deref()),
            self.open_syslog(settings.syslog.clone()),
            self.open_capture(settings.denied_pcap.as_deref(), settings.denied_pcap_bytes / 2),
        ];
        outcomes.into_iter().collect()
    }

    /// False if the file or syslog did not take it.
    pub fn write(&mut self, line: &Line<'_>) -> bool {
        let json = line.json();
        let to_file =
            self.file.as_mut().map(|file| append_whole(file, format!("{json}\n").as_bytes()));
        let priority = if line.is_note() { SYSLOG_NOTICE } else { SYSLOG_WARNING };
        let to_syslog = self.syslog.as_ref().map(|(socket, path)| {
            let message = format!("<{priority}>baywall[{}]: {json}", std::process::id());
            socket.send_to(message.as_bytes(), path).map(drop)
        });
        let outcome: io::Result<()> = to_file.into_iter().chain(to_syslog).collect();
        let mut text = line.text() + "\n";
        if let (Err(error), false) = (&outcome, self.is_failing) {
            text += &format!("baywall: the log is losing events: {error}\n");
        }
        io::stderr().write_all(text.as_bytes()).ok();
        self.is_failing = outcome.is_err();
        outcome.is_ok()
    }

    /// `time` is since the Unix epoch.
    pub fn capture(&mut self, time: Nanos, frame: &[u8]) {
        if let Some(capture) = &mut self.capture
            && let Err(error) = capture.write(time, frame)
            && capture.writer.take().is_some()
        {
            log::warn!("{}: {error}", unwritable(&capture.path));
        }
    }

    fn open_file(&mut self, path: Option<&Path>) -> Result<()> {
        let append = |path| private().append(true).open(path).with_context(|| unwritable(path));
        self.file = path.map(append).transpose()?;
        Ok(())
    }

    fn open_syslog(&mut self, path: Option<PathBuf>) -> Result<()> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        self.syslog = path.map(|path| (socket, path));
        Ok(())
    }

    fn open_capture(&mut self, path: Option<&Path>, limit: u64) -> Result<()> {
        match (path, &mut self.capture) {
            (None, _) => self.capture = None,
            (Some(path), Some(capture)) if capture.path == path => capture.limit = limit,
            (Some(path), _) => {
                let mut capture = Capture { path: path.into(), limit, writer: None, size: 0 };
                capture.begin().with_context(|| unwritable(path))?;
                self.capture = Some(capture);
            }
        }
        Ok(())
    }
}

impl Capture {
    fn write(&mut self, time: Nanos, frame: &[u8]) -> io::Result<()> {
        let size = PCAP_RECORD + frame.len() as u64;
        if self.writer.is_none() || self.size + size > self.limit {
            self.begin()?;
        }
        self.size += size;
        self.writer.as_mut().map_or(Ok(()), |writer| writer.write(time, frame))
    }

    fn begin(&mut self) -> io::Result<()> {
        if fs::metadata(&self.path).is_ok_and(|file| file.is_file() && file.len() > PCAP_HEADER) {
            let mut earlier = self.path.clone().into_os_string();
            earlier.push(".1");
            fs::rename(&self.path, earlier)?;
        }
        self.writer =
            Some(capture::Writer::new(private().write(true).truncate(true).open(&self.path)?)?);
        self.size = PCAP_HEADER;
        Ok(())
    }
}

fn unwritable(path: &Path) -> String {
    format!("cannot write to {}", path.display())
}

/// A FIFO with no reader is an error, rather than a wait.
fn private() -> fs::OpenOptions {
    let mut options = File::options();
    options.create(true).mode(0o640).custom_flags(libc::O_NONBLOCK);
    options
}

/// A full disk leaves no half line for the next one to be joined to.
fn append_whole(file: &mut File, line: &[u8]) -> io::Result<()> {
    let length = file.metadata()?.len();
    file.write_all(line).inspect_err(|_| drop(file.set_len(length)))
}
