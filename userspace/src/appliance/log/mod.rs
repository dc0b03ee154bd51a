//! The event log. It has a thread of its own, so a slow disk or terminal delays nothing else.

mod line;
mod outputs;
mod repeats;

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use baywall_common::Nanos;

use self::line::Line;
use self::outputs::Outputs;
use self::repeats::Repeats;
use super::journal::Journal;
use crate::io::{privileges, sys};
use crate::policy::{LogSettings, Policy};
use crate::record::{Detail, Event, Kind};

const WARNING: &str = "appliance.warning";
const IDLE: Duration = Duration::from_millis(200);
/// How long the end of the process waits for the last lines.
const PATIENCE: Duration = Duration::from_secs(2);

/// Dropping it writes what is left.
pub struct Log {
    settings: Option<mpsc::Sender<LogSettings>>,
    ended: Receiver<()>,
}

struct Writer {
    appliance: String,
    outputs: Outputs,
    repeats: Repeats,
    journal: Journal,
}

/// Takes what the kernel programs, and our own start-up, say through the `log` crate.
struct Diagnostics(Journal);

impl Log {
    /// Fails if an output cannot be opened.
    pub fn start(policy: &Policy, events: Receiver<Event>, journal: &Journal) -> Result<Log> {
        let mut outputs = Outputs::default();
        outputs.open(&policy.log)?;
        let writer = Writer {
            appliance: policy.name.clone(),
            outputs,
            repeats: Repeats::default(),
            journal: journal.clone(),
        };
        let ((settings, changes), (end, ended)) = (mpsc::channel(), mpsc::channel());
        let thread = thread::Builder::new().name("log".into());
        privileges::confined(|| {
            thread.spawn(move || {
                writer.run(&events, &changes);
                drop(end);
            })
        })??;
        if log::set_boxed_logger(Box::new(Diagnostics(journal.clone()))).is_ok() {
            log::set_max_level(log::LevelFilter::Info);
        }
        Ok(Log { settings: Some(settings), ended })
    }

    /// Opens the files anew, as log rotation needs.
    pub fn reopen(&self, settings: &LogSettings) {
        if let Some(changes) = &self.settings {
            changes.send(settings.clone()).ok();
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.settings = None;
        self.ended.recv_timeout(PATIENCE).ok();
    }
}

impl Writer {
    fn run(mut self, events: &Receiver<Event>, changes: &Receiver<LogSettings>) {
        loop {
            let event = events.recv_timeout(IDLE);
            let change = changes.try_recv();
            if let Ok(Err(error)) = change.as_ref().map(|settings| self.outputs.open(settings)) {
                log::warn!("{error:#}");
            }
            let is_last = change == Err(mpsc::TryRecvError::Disconnected)
                || event == Err(RecvTimeoutError::Disconnected);
            event.into_iter().for_each(|event| self.take(event));
            if is_last {
                events.try_iter().take(super::journal::BACKLOG).for_each(|event| self.take(event));
            }
            for (event, count) in
                self.repeats.take_due(if is_last { Nanos::MAX } else { sys::now() })
            {
                self.write(&event, count);
            }
            if is_last {
                return;
            }
        }
    }

    fn take(&mut self, mut event: Event) {
        if let Some(frame) = event.detail.frame.take() {
            self.outputs.capture(wall_clock(event.time), &frame);
        }
        // Merging would put changes of state out of order.
        let is_change = event.kind == Kind::Note && event.name != WARNING;
        if is_change || self.repeats.is_new(&event) {
            self.write(&event, 1);
        }
    }

    fn write(&mut self, event: &Event, count: u64) {
        if !self.outputs.write(&Line::new(&self.appliance, event, wall_clock(event.time), count)) {
            self.journal.count_unlogged();
        }
    }
}

impl log::Log for Diagnostics {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target().starts_with("baywall")
    }

    fn log(&self, record: &log::Record<'_>) {
        if self.enabled(record.metadata()) {
            let name = if record.level() <= log::Level::Warn { WARNING } else { "appliance.info" };
            self.0.send(Event {
                time: sys::now(),
                kind: Kind::Note,
                name,
                detail: Detail::new(record.args().to_string()),
            });
        }
    }

    fn flush(&self) {}
}

/// A time on the monotonic clock, as one since the Unix epoch.
fn wall_clock(time: Nanos) -> Nanos {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as Nanos;
    now.saturating_sub(sys::now().saturating_sub(time))
}
