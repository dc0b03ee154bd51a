//! A conversation between a client and a server, as the protections see it.
//!
//! Each protection is a [`Stage`]: it has two ends, takes messages from either, and sends what it
//! likes to either. Stages stand in a [`Chain`] between the two devices. A message is a piece of a
//! byte stream or a datagram (`Vec<u8>`), or a DNP3 application fragment.

mod chain;
mod setup;
mod shared;

use std::net::SocketAddr;

use baywall_common::{Nanos, Port};

pub use self::chain::Chain;
pub use self::setup::Setup;
pub use self::shared::Shared;
use crate::policy::Transport;
use crate::record::Record;

/// The deadline of a stage that waits for nothing.
pub const NEVER: Nanos = Nanos::MAX;

/// The client is the DNP3 master or the MMS client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum End {
    Client,
    Server,
}

/// Who talks to whom, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub client: SocketAddr,
    /// For a UDP broadcast, the broadcast address.
    pub server: SocketAddr,
    pub transport: Transport,
    /// The port behind which the client sits. A capture does not always say.
    pub client_port: Option<Port>,
    /// Monitor mode or a capture: the devices hear each other, and what stages send goes nowhere.
    pub passive: bool,
}

/// One protection's part in one conversation, whose messages are `M`.
pub trait Stage<M>: Send {
    /// Bytes of a stream come in order and once, cut anywhere.
    fn receive(&mut self, from: End, message: M, turn: &mut Turn<'_, M>);

    /// What comes next from that end does not continue what came before: a capture missed some
    /// of the stream or began in its middle, or a datagram has ended.
    fn gap(&mut self, _from: End, _turn: &mut Turn<'_, M>) {}

    /// When [`Stage::poll`] is next due. It is asked again after every call. A stage that needs a
    /// first turn before any message gives 0.
    fn deadline(&self) -> Nanos {
        NEVER
    }

    fn poll(&mut self, _turn: &mut Turn<'_, M>) {}

    /// Back-pressure: while this is false, that end's TCP window closes. What is already on its
    /// way still comes, and so do datagrams.
    fn is_ready_for(&self, _from: End) -> bool {
        true
    }

    /// The conversation is over. Whatever the stage still holds is to be accounted for.
    fn close(&mut self, _now: Nanos, _record: &mut Record) {}
}

/// What a stage may do during one call.
pub struct Turn<'a, M> {
    pub now: Nanos,
    pub record: &'a mut Record,
    /// In order, each with the end that it goes to. Over UDP, each is one datagram.
    pub sent: Vec<(End, M)>,
    /// Set to have both legs reset.
    pub reset: bool,
}

impl End {
    pub const BOTH: [End; 2] = [End::Client, End::Server];

    pub const fn other(self) -> End {
        match self {
            End::Client => End::Server,
            End::Server => End::Client,
        }
    }
}

impl Flow {
    /// The end that is reached through the outside port, and so through a peer.
    pub fn outside_end(&self) -> Option<End> {
        self.client_port.map(|port| if port == Port::Outside { End::Client } else { End::Server })
    }
}

impl<'a, M> Turn<'a, M> {
    pub fn new(now: Nanos, record: &'a mut Record) -> Turn<'a, M> {
        Turn { now, record, sent: Vec::new(), reset: false }
    }

    pub fn send(&mut self, to: End, message: M) {
        self.sent.push((to, message));
    }
}
