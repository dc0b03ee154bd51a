//! The links that share one flow, and which link frames belong to them.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::Reason;
use super::rules::Rules;
use crate::policy::{Broadcast, Dnp3, OnDeny, SessionSettings};
use crate::stage::{End, Flow, Setup};
use crate::wire::dnp3::link::{self, DIR, FCB, FCV, Frame, PRM, SELF_ADDRESS};

pub struct Link {
    pub name: String,
    /// The master's address and the outstation's.
    pub addresses: (u16, u16),
    pub housekeeping: bool,
    pub on_deny: OnDeny,
    pub settings: SessionSettings,
    pub rules: Rules,
    allows_broadcast: bool,
}

pub struct Links {
    /// By the master's address, and the outstation's, the self address or [`ANY_BROADCAST`].
    routes: HashMap<(u16, u16), Vec<Arc<Link>>, FixedState>,
}

const ANY_BROADCAST: u16 = 0xffff;

/// The paper's table I: unconfirmed data, and asking for and giving the link's status.
#[inline]
pub fn is_unconfirmed_service(control: u8) -> bool {
    matches!(control & !DIR, 0x44 | 0x49 | 0x0b)
}

impl Links {
    pub fn new(setup: &Setup, flow: &Flow) -> Links {
        let mut routes = HashMap::<_, Vec<_>, _>::default();
        for (_, policy) in setup.dnp3(flow) {
            let link = Arc::new(Link::new(policy));
            let (master, outstation) = link.addresses;
            // An IP broadcast reaches other hosts too, so it may carry only DNP3 broadcasts.
            if policy.outstation.ip == flow.server.ip() {
                for to in [outstation, SELF_ADDRESS] {
                    routes.entry((master, to)).or_default().push(link.clone());
                }
            }
            routes.entry((master, ANY_BROADCAST)).or_default().push(link);
        }
        Links { routes }
    }

    /// The links that a frame with this source and destination touches. A broadcast, or a frame to
    /// the self address, touches all of its master's, and each must allow it.
    #[inline]
    pub fn of(&self, from: End, (source, destination): (u16, u16)) -> &[Arc<Link>] {
        let key = match from {
            End::Client if link::is_broadcast(destination) => (source, ANY_BROADCAST),
            End::Client => (source, destination),
            End::Server if source >= SELF_ADDRESS => return &[],
            End::Server => (destination, source),
        };
        self.routes.get(&key).map_or(&[], Vec::as_slice)
    }

    /// The frame's link, or why the frame is denied and by which link.
    pub fn admit(&self, from: End, frame: &Frame) -> Result<&Link, (Reason, Option<&Link>)> {
        let links = self.of(from, (frame.header.source, frame.header.destination));
        for link in links {
            link.admit(from, frame).map_err(|reason| (reason, Some(&**link)))?;
        }
        links.first().map(|link| &**link).ok_or((Reason::WrongAddress, None))
    }
}

impl Link {
    fn new(policy: &Dnp3) -> Link {
        Link {
            name: policy.name.clone(),
            addresses: (policy.master.address, policy.outstation.address),
            housekeeping: policy.housekeeping,
            on_deny: policy.on_deny,
            settings: policy.session.clone(),
            rules: Rules::new(policy.allow.clone()),
            allows_broadcast: policy.broadcast != Broadcast::Deny,
        }
    }

    fn admit(&self, from: End, frame: &Frame) -> Result<(), Reason> {
        let header = frame.header;
        if link::is_broadcast(header.destination) && !self.allows_broadcast {
            return Err(Reason::Broadcast);
        }
        if header.destination == SELF_ADDRESS && !self.settings.self_address {
            return Err(Reason::SelfAddress);
        }
        let is_opted_in = is_unconfirmed_service(header.control) || self.settings.confirmed_link;
        if is_opted_in && is_proper(from, frame) { Ok(()) } else { Err(Reason::LinkControl) }
    }
}

/// Whether the standard lets this end send such a frame, with confirmed service or without.
#[inline]
pub fn is_proper(from: End, frame: &Frame) -> bool {
    let header = frame.header;
    let is_defined = match (header.control & PRM != 0, header.function()) {
        (true, link::TEST_LINK | link::CONFIRMED_DATA) => header.control & FCV != 0,
        (true, link::RESET_LINK | link::UNCONFIRMED_DATA | link::REQUEST_STATUS) => {
            header.control & FCV == 0
        }
        (false, link::ACK | link::NACK | link::LINK_STATUS | link::NOT_SUPPORTED) => {
            header.control & FCB == 0
        }
        _ => false,
    };
    is_defined
        && header.is_from_master() == (from == End::Client)
        && header.is_data() == frame.has_data()
        && (header.is_data() || !link::is_broadcast(header.destination))
}
