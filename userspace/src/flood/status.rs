//! What `status` and `replay` say of each source.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// One source of events. Events of a type that needs no pacing are in none of its figures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceStatus {
    /// Of its `[[dnp3]]` link.
    pub name: String,
    pub aggregator: IpAddr,
    pub state: State,
    /// The events of each type that are reserved for it between two polls, in the smallest buffer.
    pub share: u32,
    /// New events a second, of late.
    pub rate: f64,
    /// The events that wait now.
    pub held: u64,
    /// All the new events that it has sent.
    pub events: u64,
    /// Those of them that had to wait.
    pub delayed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Normal,
    Paced,
    Throttled,
    Quarantined,
}

impl fmt::Display for SourceStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let SourceStatus { name, aggregator, share, rate, held, events, delayed, .. } = self;
        let state = match self.state {
            State::Normal => "normal",
            State::Paced => "paced",
            State::Throttled => "throttled",
            State::Quarantined => "quarantined",
        };
        write!(
            out,
            "{name} to {aggregator}: {state}, share {share}, rate {rate:.1}/s, {held} held, \
             {delayed} of {events} events delayed"
        )
    }
}
