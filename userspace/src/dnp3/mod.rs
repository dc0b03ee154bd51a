//! A DNP3 conversation: its link and transport layers, and the rules for its objects.
//!
//! ```text
//! master ─ bytes ─ Session ─ fragments ─ other stages ─ Inspector ─ other stages ─ Session ─ outstation
//! ```
//!
//! The session checks each link frame and joins the fragments. The inspector judges each fragment
//! by its link's rules. Nothing leaves but whole frames that both have accepted.

mod assembler;
mod confirmed;
mod fragment;
mod indexes;
mod inspector;
mod judge;
mod links;
mod pieces;
mod refusal;
#[cfg(any(test, feature = "internals"))]
pub mod rig;
mod rules;
mod session;
mod survey;
#[cfg(test)]
mod tests;
pub mod wording;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use baywall_common::reasons;

pub use self::fragment::Fragment;
pub use self::indexes::Indexes;
use self::inspector::{Inspector, States};
pub use self::judge::{Asked, Denial, Judge, Offence};
use self::links::Links;
pub use self::links::is_unconfirmed_service;
pub use self::rules::Rules;
use self::session::{Legs, Session};
pub use self::survey::{Observer, observe, survey};
use crate::policy::Transport;
use crate::stage::{Chain, Flow, Setup, Shared, Stage};

reasons! {
    /// Why the object firewall stops something.
    Reason {
        BadFrame = "dnp3.bad_frame": "these bytes are not a link frame with right CRCs",
        LinkControl = "dnp3.link_control": "the link does not allow a frame with this control byte from this end",
        WrongAddress = "dnp3.wrong_address": "no [[dnp3]] link between these IP addresses has these DNP3 addresses",
        Broadcast = "dnp3.broadcast": "it is to a broadcast address, which the link does not allow",
        SelfAddress = "dnp3.self_address": "it is to the self address, which the link does not allow",
        LinkTimeout = "dnp3.link_timeout": "the device did not acknowledge confirmed link frames",
        LinkBacklog = "dnp3.link_backlog": "too many frames wait for the device to acknowledge an earlier one",
        BadSegment = "dnp3.bad_segment": "its transport segment does not continue a fragment",
        Incomplete = "dnp3.incomplete": "the fragment's last segment never came",
        TooLong = "dnp3.too_long": "the fragment has more than 8,192 bytes or 1,024 segments",
        Malformed = "dnp3.malformed": "the fragment cannot be parsed to its end, and no rule allows its function unconditionally",
        WrongDirection = "dnp3.wrong_direction": "it is a response from a master, or a request from an outstation",
        Function = "dnp3.function": "no rule allows this function",
        Object = "dnp3.object": "no rule allows this function on this group and variation",
        Index = "dnp3.index": "no rule allows this function on this point or data set",
        Value = "dnp3.value": "the value of an analog output is outside every rule's limits",
        NoSelect = "dnp3.no_select": "the operate does not match a recent select",
        Withheld = "dnp3.withheld": "points that the master may not see were taken out of a response",
        CannotRebuild = "dnp3.cannot_rebuild": "the response has points that the master may not see, and a MAC that covers them",
    }
}

/// The compiled links of the flows that have been used under one policy.
#[derive(Default)]
pub struct Firewall {
    flows: HashMap<(IpAddr, SocketAddr, Transport), Common>,
}

/// What the conversations of one flow have in common.
#[derive(Clone)]
struct Common {
    links: Arc<Links>,
    /// Over UDP the devices have one session, whichever of the master's ports a datagram uses.
    session: (Shared<States>, Shared<Legs>),
}

impl Firewall {
    /// Fragments pass `master_side`, the rules, then `outstation_side`; each list begins nearest
    /// the master.
    pub fn open(
        &mut self,
        setup: &Setup,
        flow: &Flow,
        master_side: Vec<Box<dyn Stage<Fragment>>>,
        outstation_side: Vec<Box<dyn Stage<Fragment>>>,
    ) -> Box<dyn Stage<Vec<u8>>> {
        let compile =
            || Common { links: Arc::new(Links::new(setup, flow)), session: Default::default() };
        // Only flows of the policy are kept, so that strangers cannot fill the map.
        let Common { links, session } = if setup.dnp3(flow).next().is_some() {
            let key = (flow.client.ip(), flow.server, flow.transport);
            self.flows.entry(key).or_insert_with(compile).clone()
        } else {
            compile()
        };
        let (states, legs) = match flow.transport {
            Transport::Udp => session,
            Transport::Tcp => Default::default(),
        };
        let mut stages = master_side;
        stages.push(Box::new(Inspector::new(*flow, links.clone(), states)));
        stages.extend(outstation_side);
        Box::new(Session::new(*flow, links, legs, Chain::join(stages)))
    }
}
