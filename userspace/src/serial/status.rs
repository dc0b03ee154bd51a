//! What `status` shows of a line, and how the state machines add to it.

use std::fmt;

use baywall_common::{Cause, Nanos};
use serde::{Deserialize, Serialize};

use super::Oddity;
use crate::record::{Detail, Record};

/// One serial line.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LineStatus {
    pub name: String,
    pub peer: String,
    /// Both ttys are open, and keys are agreed.
    pub ready: bool,
    pub problem: Option<String>,
    /// Messages from the device that were sealed.
    pub sent: u64,
    /// Messages from the peer that were verified and passed to the device.
    pub delivered: u64,
    /// Denials in either direction, overflows among them.
    pub rejected: u64,
    pub overflows: u64,
    /// Sent messages that the model named before their last byte came.
    pub prediction_hits: u64,
    pub back_aways: u64,
    pub latency_byte_times: Shares,
}

/// A message's added latency is `send` at one end plus `receive` at the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shares {
    /// From the arrival of the device's last byte until the tag has left.
    pub send: ByteTimes,
    /// From the arrival of the tag until the last byte has left.
    pub receive: ByteTimes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ByteTimes {
    pub mean: f64,
    pub max: f64,
}

/// One call into a line: its time, and where its outcomes are written down.
pub struct Turn<'a> {
    pub now: Nanos,
    pub record: &'a mut Record,
    pub status: &'a mut LineStatus,
}

impl ByteTimes {
    /// Adds the `count`th latency.
    pub fn add(&mut self, latency: Nanos, byte_time: Nanos, count: u64) {
        let latency = latency as f64 / byte_time as f64;
        self.mean += (latency - self.mean) / count as f64;
        self.max = self.max.max(latency);
    }
}

impl Turn<'_> {
    /// Counts a denial. The log never quotes the message, which may be confidential.
    pub fn deny(&mut self, cause: impl Into<Cause>) {
        let cause = cause.into();
        self.status.rejected += 1;
        self.status.overflows += u64::from(cause == super::Reason::Overflow.into());
        self.record.deny(cause, self.now, || Detail::new(cause.meaning).rule(&self.status.name));
    }

    pub fn alert(&mut self, oddity: Oddity) {
        let meaning = Cause::from(oddity).meaning;
        self.record.alert(oddity, self.now, || Detail::new(meaning).rule(&self.status.name));
    }
}

impl fmt::Display for LineStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let LineStatus { name, peer, sent, delivered, rejected, prediction_hits, .. } = self;
        let state = if self.ready { "ready" } else { "not ready" };
        let Shares { send, receive } = self.latency_byte_times;
        write!(
            out,
            "{name} to {peer}: {state}; {sent} sent, {delivered} delivered, {rejected} rejected, \
             {prediction_hits} prediction hits; adds {:.1} byte-times sending, {:.1} receiving",
            send.mean, receive.mean
        )?;
        self.problem.iter().try_for_each(|problem| write!(out, "; {problem}"))
    }
}
