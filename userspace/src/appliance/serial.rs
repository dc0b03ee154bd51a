//! The threads that serve serial lines.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use anyhow::Context;
use baywall_common::{MILLISECOND, Nanos};

use super::journal::Journal;
use crate::io::sys;
use crate::io::tty::Tty;
use crate::keys::PeerKeys;
use crate::policy::{Line, Mode, Serial};
use crate::record::{Detail, Record};
use crate::serial::{End, Identity, LineStatus, Medium, Settings, Side};
use crate::stage::Setup;

/// How often a missing tty is tried, and new keys are looked for.
const TICK: Nanos = 200 * MILLISECOND;

/// Dropping it stops the threads.
pub struct Lines {
    journal: Journal,
    running: Vec<Running>,
}

/// Everything about a line that it cannot change while it runs.
#[derive(Clone, PartialEq)]
struct Plan {
    identity: Identity,
    settings: Settings,
    /// The plain tty, then the secured one.
    ttys: [(PathBuf, Line); 2],
}

struct Running {
    plan: Plan,
    shared: Arc<Mutex<Shared>>,
    /// Closing the pipe stops the thread.
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

#[derive(Default)]
struct Shared {
    status: LineStatus,
    new_keys: Option<PeerKeys>,
}

/// A line's thread.
struct Worker {
    end: End,
    ports: [Port; 2],
    name: String,
    record: Record,
    journal: Journal,
    shared: Arc<Mutex<Shared>>,
}

struct Port {
    path: PathBuf,
    line: Line,
    tty: Option<Tty>,
    /// Why it is not open, and when to try again.
    problem: Option<String>,
    next_try: Nanos,
}

impl Lines {
    /// A tty that cannot be opened is no error: its adapter may be plugged in later.
    pub fn start(setup: &Arc<Setup>, journal: &Journal) -> anyhow::Result<Lines> {
        let mut lines = Lines { journal: journal.clone(), running: Vec::new() };
        lines.apply(setup).context("cannot start a serial line's thread")?;
        Ok(lines)
    }

    /// Lines whose settings are unchanged keep their sessions.
    pub fn reconfigure(&mut self, setup: &Arc<Setup>) {
        // The line's status shows a failure, and the next reload tries again.
        self.apply(setup).ok();
    }

    pub fn status(&self) -> Vec<LineStatus> {
        self.running.iter().map(|line| lock(&line.shared).status.clone()).collect()
    }

    fn apply(&mut self, setup: &Setup) -> io::Result<()> {
        let policy = &setup.policy;
        let plans: Vec<_> = policy.serial.iter().map(|serial| Plan::of(serial, setup)).collect();
        // The old threads must let go of their ttys before new ones open them.
        let mut kept = std::mem::take(&mut self.running);
        kept.retain(|line| line.thread.is_some() && plans.contains(&line.plan));
        let mut result = Ok(());
        for (plan, serial) in plans.into_iter().zip(&policy.serial) {
            let keys = setup.keys[serial.peer].clone();
            if let Some(index) = kept.iter().position(|line| line.plan == plan) {
                lock(&kept[index].shared).new_keys = Some(keys);
                self.running.push(kept.swap_remove(index));
                continue;
            }
            let end = End::new(&plan.identity, plan.settings, keys, (setup.entropy)());
            let worker = Worker::new(end, &plan, policy.mode, &self.journal);
            let shared = worker.shared.clone();
            let thread = worker.spawn().map_err(|error| {
                lock(&shared).status.problem = Some(format!("cannot start its thread: {error}"));
                result = Err(error);
            });
            self.running.push(Running { plan, shared, thread: thread.ok() });
        }
        result
    }
}

impl Plan {
    fn of(serial: &Serial, setup: &Setup) -> Plan {
        Plan {
            identity: Identity::of(serial, &setup.policy),
            settings: Settings::of(serial),
            ttys: [
                (serial.plain.clone(), serial.line),
                (serial.secured.clone(), serial.line.secured()),
            ],
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}

impl Worker {
    /// Opens the ttys at once, so that the first status is true.
    fn new(end: End, plan: &Plan, mode: Mode, journal: &Journal) -> Worker {
        let ports = Side::BOTH.map(|side| {
            let (path, line) = plan.ttys[side as usize].clone();
            Port { path, line, tty: None, problem: None, next_try: 0 }
        });
        let (name, journal) = (plan.identity.line.clone(), journal.clone());
        let (record, shared) = Default::default();
        let mut worker = Worker { end, ports, name, record, journal, shared };
        let now = sys::now();
        if mode == Mode::Monitor {
            let message = "monitor mode does not apply to a serial line: it is always protected";
            worker.record.note("serial.enforced", now, || Detail::new(message).rule(&worker.name));
        }
        Side::BOTH.into_iter().for_each(|side| worker.reopen(side, now));
        worker.publish(now);
        worker
    }

    fn spawn(self) -> io::Result<(PipeWriter, JoinHandle<()>)> {
        let (stopped, stop) = io::pipe()?;
        let thread =
            thread::Builder::new().name("serial".into()).spawn(move || self.run(stopped))?;
        Ok((stop, thread))
    }

    fn run(mut self, stopped: PipeReader) {
        let mut buffer = [0; 1024];
        loop {
            // Input comes before timers: after a late wake-up, the silence was not the line's.
            for side in Side::BOTH {
                let Some(tty) = &mut self.ports[side as usize].tty else { continue };
                match tty.read(&mut buffer) {
                    Ok(bytes) => self.end.hear(side, bytes, sys::now(), &mut self.record),
                    Err(error) => self.close(side, &error, sys::now()),
                }
            }
            let now = sys::now();
            Side::BOTH.into_iter().for_each(|side| self.reopen(side, now));
            let mut due = self.end.poll(now, &mut self.record).min(now + TICK);
            let mut waits = vec![sys::readable(stopped.as_fd())];
            for side in Side::BOTH {
                let Some(tty) = &mut self.ports[side as usize].tty else { continue };
                let output = self.end.output(side);
                let waiting = output.len();
                let mut wait = sys::readable(tty.as_fd());
                if let Err(error) = tty.write(output) {
                    self.close(side, &error, now);
                    continue;
                }
                if output.len() < waiting {
                    // There may now be room for a message that waits.
                    due = now;
                }
                wait.events |= if output.is_empty() { 0 } else { libc::POLLOUT };
                waits.push(wait);
            }
            self.publish(now);
            sys::poll(&mut waits, due.saturating_sub(sys::now()));
            if waits[0].revents != 0 {
                return;
            }
        }
    }

    fn reopen(&mut self, side: Side, now: Nanos) {
        let port = &mut self.ports[side as usize];
        if port.tty.is_some() || now < port.next_try {
            return;
        }
        match Tty::open(&port.path, port.line) {
            Ok(tty) => {
                self.end.attach(side, Some(if tty.is_pty() { Medium::Pty } else { Medium::Uart }));
                port.tty = Some(tty);
                if port.problem.take().is_some() {
                    let message = format!("{} is open", port.path.display());
                    self.record
                        .note("serial.port_up", now, || Detail::new(message).rule(&self.name));
                }
            }
            Err(error) => self.close(side, &error, now),
        }
    }

    fn close(&mut self, side: Side, error: &io::Error, now: Nanos) {
        let port = &mut self.ports[side as usize];
        if port.tty.take().is_some() {
            self.end.attach(side, None);
        }
        port.next_try = now + TICK;
        let problem = format!("cannot use {}: {error}", port.path.display());
        if port.problem.as_ref() != Some(&problem) {
            let fix =
                "plug it in, and let this user read and write it; it is tried again by itself";
            let detail = || Detail::new(&problem).rule(&self.name).fix(fix);
            self.record.note("serial.port_down", now, detail);
            port.problem = Some(problem);
        }
    }

    fn publish(&mut self, now: Nanos) {
        self.journal.submit(&mut self.record);
        let mut status = self.end.status(now);
        status.problem = self.ports.iter().find_map(|port| port.problem.clone()).or(status.problem);
        let mut shared = lock(&self.shared);
        shared.status = status;
        if let Some(keys) = shared.new_keys.take() {
            self.end.set_keys(keys);
        }
    }
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
