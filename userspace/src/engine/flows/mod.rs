//! The inspected TCP connections and UDP conversations of an appliance.

use std::sync::Arc;

use baywall_common::decide::{Arrival, Decision};
use baywall_common::frame::Frame;
use baywall_common::{Cause, Class, Nanos, Port};

use super::Role;
use super::services::Services;
use crate::policy::Protect;
use crate::record::Record;
use crate::stage::{NEVER, Setup};

/// Sends a whole Ethernet frame. The protection holds only on the outside port.
pub type Emit<'a> = dyn FnMut(Port, &[u8], Protect, &mut Record) + 'a;

/// An IP frame that the allow list has passed.
pub struct Inbound<'a> {
    pub bytes: &'a [u8],
    pub frame: &'a Frame,
    pub decision: &'a Decision,
    pub arrival: Arrival,
    /// How its flow's frames are sealed on the outside port.
    pub protect: Protect,
}

pub struct Flows {
    pub services: Services,
}

impl Flows {
    pub fn new(setup: Arc<Setup>, _role: Role) -> Flows {
        Flows { services: Services::new(setup) }
    }

    /// True if the frame ends here, and false if the engine is to forward it.
    pub fn receive(
        &mut self,
        _: &Inbound<'_>,
        _: Nanos,
        _: &mut Record,
        _: &mut Emit<'_>,
    ) -> Result<bool, Cause> {
        Err(baywall_common::Reason::UserspaceDown.into())
    }

    /// With no policy: follows any TCP or UDP, and says which class it has turned out to be.
    pub fn survey(&mut self, inbound: &Inbound<'_>, _: Nanos, _: &mut Record) -> Class {
        inbound.decision.class
    }

    pub fn deadline(&self) -> Nanos {
        NEVER
    }

    pub fn poll(&mut self, _: Nanos, _: &mut Record, _: &mut Emit<'_>) {}

    /// Every worker calls this with the same setup.
    pub fn reconfigure(&mut self, setup: &Arc<Setup>, _: Nanos, _: &mut Record, _: &mut Emit<'_>) {
        self.services.reconfigure(setup.clone());
    }

    pub fn finish(&mut self, _: Nanos, _: &mut Record, _: &mut Emit<'_>) {}

    /// The conversations that are open.
    pub fn count(&self) -> usize {
        0
    }
}
