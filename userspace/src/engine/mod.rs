//! The decisions that `run` and `replay` share: open, judge, supervise or inspect, seal.

pub mod causes;
mod describe;
mod flows;
mod limits;
mod rules;
pub mod services;
pub mod tables;
#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use baywall_common::decide::{Action, Arrival, Decision, decide};
use baywall_common::frame::{Frame, classify};
use baywall_common::tables::Rule;
use baywall_common::{Cause, Class, Nanos, Port};

pub use self::flows::Flows;
use self::flows::Inbound;
pub use self::rules::Rules;
use self::tables::Compiled;
use crate::link::{Keyring, Opened};
use crate::policy::{Mode, Policy, Protect};
use crate::record::{Detail, Record};
use crate::streams::Supervisor;

/// Where frames come from, and what may be done about them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// From the kernel, which has applied the rate limits.
    Live,
    /// From a capture.
    Replay,
    /// From a capture, with no policy: everything is allowed.
    Survey,
}

/// Takes the frames that leave.
pub trait Sink {
    /// `write` fills a buffer, and returns the frame's length.
    fn send(
        &mut self,
        port: Port,
        write: impl FnOnce(&mut [u8]) -> Result<usize, Cause>,
    ) -> Result<(), Cause>;
}

/// What all the engines of an appliance have in common, whatever the policy.
pub struct Shared {
    pub keyring: Arc<Keyring>,
    flows: Mutex<Flows>,
}

/// One thread's engine.
pub struct Engine {
    pub record: Record,
    role: Role,
    rules: Arc<Rules>,
    shared: Arc<Shared>,
    /// Holds an opened frame.
    scratch: Vec<u8>,
    /// As it was when this engine last held the flows. So whoever sets a timer also wakes for it.
    flows_due: Nanos,
    streams_due: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub class: Class,
    pub denial: Option<Cause>,
}

/// A frame on its way through.
struct Passage<'a> {
    bytes: &'a [u8],
    frame: Frame,
    decision: Decision,
    arrival: Arrival,
    now: Nanos,
}

/// The class of a frame, with DNP3 and MMS on their usual ports.
pub fn class_of(bytes: &[u8]) -> Class {
    static TABLES: LazyLock<Compiled> = LazyLock::new(|| Compiled::new(&Policy::empty()));
    decide(&bytes, &classify(&bytes), Arrival::Unknown, &*TABLES).class
}

impl Shared {
    pub fn new(rules: &Rules, role: Role) -> Arc<Shared> {
        let flows = Mutex::new(Flows::new(rules.setup.clone(), role));
        Arc::new(Shared { keyring: Arc::default(), flows })
    }

    /// For a thread that must not wait on a worker.
    pub fn flows_if_free(&self) -> Option<MutexGuard<'_, Flows>> {
        self.flows.try_lock().ok()
    }

    pub fn flows(&self) -> MutexGuard<'_, Flows> {
        self.flows.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Engine {
    pub fn new(role: Role, rules: Arc<Rules>, shared: Arc<Shared>) -> Engine {
        let (record, scratch) = (Record::default(), Vec::new());
        Engine { record, role, rules, shared, scratch, flows_due: 0, streams_due: 0 }
    }

    pub fn policy(&self) -> &Policy {
        self.rules.policy()
    }

    /// Judges a frame, sends what follows from it, and counts it. The caller times it.
    pub fn process(
        &mut self,
        bytes: &[u8],
        arrival: Arrival,
        now: Nanos,
        sink: &mut impl Sink,
    ) -> Verdict {
        let mut passage = self.begin(bytes, arrival, now);
        if self.role == Role::Replay {
            self.limit(&mut passage);
        }
        let verdict = match passage.decision.action {
            _ if self.role == Role::Survey => self.survey(&passage),
            Action::Engine(_)
                if passage.frame.class == Class::Sealed && self.role == Role::Live =>
            {
                self.open(&passage, sink)
            }
            _ => self.judge(&passage, None, sink),
        };
        let tally = self.record.tally.class_mut(verdict.class);
        match verdict.denial {
            Some(_) => tally.denied += 1,
            None => tally.allowed += 1,
        }
        verdict
    }

    /// When [`Engine::poll`] is next due.
    pub fn deadline(&self) -> Nanos {
        self.flows_due.min(self.streams_due)
    }

    pub fn poll(&mut self, now: Nanos, sink: &mut impl Sink) {
        if self.streams_due <= now {
            self.streams_due = self.rules.supervisor.poll(now, &mut self.record);
        }
        if self.flows_due <= now {
            self.with_flows(now, sink, |flows, record, emit| flows.poll(now, record, emit));
        }
    }

    /// Takes new rules and returns the old. The first engine to do so also brings the
    /// conversations under them.
    pub fn reload(&mut self, rules: Arc<Rules>, now: Nanos, sink: &mut impl Sink) -> Arc<Rules> {
        let setup = rules.setup.clone();
        let old = std::mem::replace(&mut self.rules, rules);
        self.streams_due = 0;
        self.with_flows(now, sink, |flows, record, emit| {
            flows.reconfigure(&setup, now, record, emit)
        });
        old
    }

    /// Ends every conversation: the capture is over, or the appliance stops.
    pub fn finish(&mut self, now: Nanos, sink: &mut impl Sink) {
        self.with_flows(now, sink, |flows, record, emit| flows.finish(now, record, emit));
    }

    /// Ends every conversation and forgets every publisher, so that a capture can be played again.
    pub fn start_over(&mut self, now: Nanos) {
        self.finish(now, &mut Discard);
        if let Some(rules) = Arc::get_mut(&mut self.rules) {
            rules.supervisor = Supervisor::new(rules.policy(), None);
        }
    }

    #[inline(always)]
    fn begin<'a>(&self, bytes: &'a [u8], arrival: Arrival, now: Nanos) -> Passage<'a> {
        let frame = classify(&bytes);
        let decision = decide(&bytes, &frame, arrival, &self.rules.tables);
        Passage { bytes, frame, decision, arrival, now }
    }

    #[inline]
    fn limit(&self, passage: &mut Passage<'_>) {
        let mut buckets = self.rules.limits.at(passage.now);
        passage.decision.limit(
            &passage.bytes,
            &passage.frame,
            passage.arrival.port(),
            &mut buckets,
        );
    }

    /// What a sealed frame holds is judged like any other frame.
    fn open(&mut self, sealed: &Passage<'_>, sink: &mut impl Sink) -> Verdict {
        let mut plain = std::mem::take(&mut self.scratch);
        plain.resize(plain.len().max(sealed.bytes.len()), 0);
        let verdict = match self.shared.keyring.open(
            sealed.bytes,
            sealed.frame.payload - 2,
            sealed.now,
            &mut plain,
        ) {
            Ok(opened) => {
                let mut passage = self.begin(opened.frame(&plain), Arrival::Opened, sealed.now);
                self.limit(&mut passage);
                self.judge(&passage, Some(opened), sink)
            }
            Err(cause) => self.refuse(sealed, cause, sink),
        };
        self.scratch = plain;
        verdict
    }

    fn judge(
        &mut self,
        passage: &Passage<'_>,
        opened: Option<Opened>,
        sink: &mut impl Sink,
    ) -> Verdict {
        match self.pass(passage, opened, sink) {
            Ok(()) => Verdict { class: passage.decision.class, denial: None },
            Err(cause) => self.refuse(passage, cause, sink),
        }
    }

    fn pass(
        &mut self,
        passage: &Passage<'_>,
        opened: Option<Opened>,
        sink: &mut impl Sink,
    ) -> Result<(), Cause> {
        let Passage { bytes, ref frame, ref decision, arrival, now } = *passage;
        if let Action::Drop(reason) = decision.action {
            return Err(reason.into());
        }
        if let Some(opened) = opened {
            self.rules.check_seal(decision, opened)?;
        }
        if decision.has(Rule::INSPECT) && frame.is_ip() {
            let inbound =
                Inbound { bytes, frame, decision, arrival, protect: self.rules.protect(decision) };
            let is_taken = self.with_flows(now, sink, |flows, record, emit| {
                flows.receive(&inbound, now, record, emit)
            })?;
            if is_taken {
                return Ok(());
            }
        } else if decision.has(Rule::INSPECT) {
            let due = self.rules.supervisor.check(
                decision.rule.into(),
                bytes,
                frame,
                now,
                &mut self.record,
            )?;
            self.streams_due = self.streams_due.min(due);
        }
        self.forward(passage, self.rules.protect(decision), sink)
    }

    fn forward(
        &self,
        passage: &Passage<'_>,
        protect: Protect,
        sink: &mut impl Sink,
    ) -> Result<(), Cause> {
        transmit(&self.shared.keyring, passage.arrival.port().other(), passage.bytes, protect, sink)
    }

    fn refuse(&mut self, passage: &Passage<'_>, cause: Cause, sink: &mut impl Sink) -> Verdict {
        let Passage { bytes, ref frame, ref decision, arrival, now } = *passage;
        let policy = self.rules.policy();
        self.record
            .deny(cause, now, || describe::denial(policy, bytes, frame, decision, arrival, cause));
        if policy.mode == Mode::Monitor {
            // Sealed if it can be, since the far end may enforce. It is counted as denied already.
            let sealed = self.forward(passage, self.rules.protect(decision), sink);
            sealed.or_else(|_| self.forward(passage, Protect::None, sink)).ok();
        }
        Verdict { class: decision.class, denial: Some(cause) }
    }

    fn survey(&mut self, passage: &Passage<'_>) -> Verdict {
        let Passage { bytes, ref frame, ref decision, arrival, now } = *passage;
        let mut class = decision.class;
        if let Some(flaw) = frame.flaw {
            let policy = self.rules.policy();
            self.record.alert(flaw, now, || {
                describe::denial(policy, bytes, frame, decision, arrival, flaw.into())
            });
        } else if frame.is_ip() {
            let inbound = Inbound { bytes, frame, decision, arrival, protect: Protect::None };
            class = self.with_flows(now, &mut Discard, |flows, record, _| {
                flows.survey(&inbound, now, record)
            });
        }
        Verdict { class, denial: None }
    }

    fn with_flows<T>(
        &mut self,
        now: Nanos,
        sink: &mut impl Sink,
        work: impl FnOnce(&mut Flows, &mut Record, &mut flows::Emit<'_>) -> T,
    ) -> T {
        let keyring = &self.shared.keyring;
        let mut emit = |port: Port, bytes: &[u8], protect: Protect, record: &mut Record| {
            if let Err(cause) = transmit(keyring, port, bytes, protect, sink) {
                record.deny(cause, now, || {
                    Detail::new(format!("a packet for {}: {}", port.name(), cause.meaning))
                });
            }
        };
        let mut flows = self.shared.flows();
        let result = work(&mut flows, &mut self.record, &mut emit);
        self.flows_due = flows.deadline();
        result
    }
}

/// The sink of a capture.
pub struct Discard;

impl Sink for Discard {
    fn send(
        &mut self,
        _: Port,
        _: impl FnOnce(&mut [u8]) -> Result<usize, Cause>,
    ) -> Result<(), Cause> {
        Ok(())
    }
}

/// Only the outside port carries sealed frames.
fn transmit(
    keyring: &Keyring,
    port: Port,
    bytes: &[u8],
    protect: Protect,
    sink: &mut impl Sink,
) -> Result<(), Cause> {
    sink.send(port, |out| {
        if port == Port::Outside && protect != Protect::None {
            return keyring.seal(bytes, protect, out);
        }
        out.get_mut(..bytes.len()).ok_or(baywall_common::Reason::TooLong)?.copy_from_slice(bytes);
        Ok(bytes.len())
    })
}
