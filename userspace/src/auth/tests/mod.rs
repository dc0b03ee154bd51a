//! Appliances back to back, and the model check.

mod broadcast;
mod costs;
mod formats;
mod keys;
mod model;
mod passive;
mod unicast;

use std::collections::BTreeMap;

use super::testing::{Appliance, Packet, Site};
use crate::dnp3::Fragment;
use crate::stage::End;

const SAB: &str = "broadcast = 'sab'";
const UDP_SAB: &str = "broadcast = 'sab'\ntransport = 'udp'";
const CHALLENGE: &str = "authenticate = 'challenge'";
const AGGRESSIVE: &str = "authenticate = 'aggressive'";
const MACS: [&str; 3] = ["mac = 'hmac-sha-256'", "mac = 'aes-gmac'", "mac = 'hmac-sha-1'"];

impl Appliance {
    /// Demands these denials since the last call, and no others.
    #[track_caller]
    fn expect_denied(&mut self, expected: &[(&'static str, u64)]) {
        let denied = std::mem::take(&mut self.record.tally.denied);
        assert_eq!(denied, BTreeMap::from_iter(expected.iter().copied()));
    }
}

impl Site {
    /// Demands that each outstation has been handed just these since the last call.
    #[track_caller]
    fn expect_run(&mut self, requests: &[Fragment]) {
        for (number, bay) in self.bays.iter_mut().enumerate() {
            assert_eq!(std::mem::take(&mut bay.delivered), requests, "outstation {number}");
        }
    }

    /// What the master's appliance has sent with this function code.
    fn sent(&self, function: u8) -> Vec<Fragment> {
        let sent = self.wire.iter().filter(|packet| has_function(packet, function));
        sent.filter(|it| it.to == End::Server).map(|packet| packet.fragment.clone()).collect()
    }

    /// What the master's appliance makes of a control, which reaches nobody.
    fn intercept(&mut self, path: usize, control: Fragment) -> Fragment {
        self.passes = |packet| !has_function(packet, 5);
        self.send(path, control);
        self.passes = |_| true;
        self.sent(5).pop().expect("the control was sent")
    }
}

fn has_function(packet: &Packet, function: u8) -> bool {
    packet.fragment.bytes()[1] == function
}

/// The fragment with one bit of one byte turned over.
fn flipped(fragment: &Fragment, at: usize) -> Fragment {
    let mut bytes = fragment.bytes().to_vec();
    bytes[at] ^= 1;
    Fragment::new(fragment.source, fragment.destination, bytes)
}
