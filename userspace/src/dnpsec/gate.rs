//! Bounds what stray datagrams cost. Anyone can open a UDP conversation with one, and its tunnel
//! makes an X25519 key and calls the peer.

use std::sync::Arc;

use baywall_common::{Nanos, Reason};

use super::Subject;
use super::route::Route;
use super::tunnel::Tunnel;
use crate::keys::Entropy;
use crate::record::Record;
use crate::stage::{End, NEVER, Stage, Turn};

/// Opens its tunnel for the first datagram from inside, or one from outside that the route admits.
pub struct Gate {
    subject: Subject,
    outside: End,
    route: Arc<Route>,
    entropy: fn() -> Box<dyn Entropy + Send>,
    tunnel: Option<Box<Tunnel>>,
}

impl Gate {
    pub fn new(
        subject: Subject,
        outside: End,
        route: Arc<Route>,
        entropy: fn() -> Box<dyn Entropy + Send>,
    ) -> Gate {
        Gate { subject, outside, route, entropy, tunnel: None }
    }
}

impl Stage<Vec<u8>> for Gate {
    fn receive(&mut self, from: End, datagram: Vec<u8>, turn: &mut Turn<'_, Vec<u8>>) {
        let Gate { subject, outside, route, entropy, tunnel } = self;
        if tunnel.is_none() && from == *outside && !route.admits_caller(turn.now) {
            return subject.deny(from, Reason::KeysRate, turn.now, turn.record);
        }
        let open = || Box::new(Tunnel::new(subject.clone(), *outside, route.clone(), entropy()));
        tunnel.get_or_insert_with(open).receive(from, datagram, turn);
    }

    fn gap(&mut self, from: End, turn: &mut Turn<'_, Vec<u8>>) {
        self.tunnel.iter_mut().for_each(|tunnel| tunnel.gap(from, turn));
    }

    fn deadline(&self) -> Nanos {
        self.tunnel.as_ref().map_or(NEVER, |tunnel| tunnel.deadline())
    }

    fn poll(&mut self, turn: &mut Turn<'_, Vec<u8>>) {
        self.tunnel.iter_mut().for_each(|tunnel| tunnel.poll(turn));
    }

    fn close(&mut self, now: Nanos, record: &mut Record) {
        self.tunnel.iter_mut().for_each(|tunnel| tunnel.close(now, record));
    }
}
