//! Which authenticated links a conversation carries, and how.

use std::sync::Arc;

use super::terms::{Terms, id_of};
use crate::policy::{Broadcast, Transport};
use crate::stage::{Flow, Setup};

#[derive(Clone, Hash)]
pub struct Route {
    pub medium: Medium,
    /// Places in the appliance's list of terms.
    pub links: Vec<usize>,
    /// The link that the log names where no other fits.
    pub first: Arc<Terms>,
    /// Masters whose broadcast datagrams must also go out plain, for links that only allow them.
    pub plain_masters: Vec<u16>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Medium {
    Connection,
    /// UDP between two devices.
    Datagrams,
    /// UDP to a broadcast address. Answers come back on each outstation's own conversation.
    Broadcast,
}

impl Route {
    /// `None` if the flow has no authenticated link.
    pub fn new(setup: &Setup, flow: &Flow, terms: &[Arc<Terms>]) -> Option<Route> {
        let rules = || setup.dnp3(flow).map(|(_, link)| link);
        let place_of = |link| terms.iter().position(|terms| terms.id() == id_of(link));
        let links: Vec<usize> = rules().filter_map(place_of).collect();
        let first = terms[*links.first()?].clone();
        let medium = match flow.transport {
            Transport::Tcp => Medium::Connection,
            Transport::Udp if flow.server.ip() == first.link.outstation.ip => Medium::Datagrams,
            Transport::Udp => Medium::Broadcast,
        };
        let plain = rules().filter(|link| link.broadcast == Broadcast::Allow);
        let plain = plain.filter(|_| medium == Medium::Broadcast).map(|link| link.master.address);
        Some(Route { medium, links, first, plain_masters: plain.collect() })
    }
}
