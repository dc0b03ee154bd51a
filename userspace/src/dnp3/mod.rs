//! A DNP3 conversation: its link and transport layers, and the rules for its objects.

use baywall_common::Cause;

use crate::stage::{Flow, Setup, Stage};

/// A whole application fragment, with its link addresses.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fragment {
    pub source: u16,
    pub destination: u16,
    /// From the application control byte on.
    bytes: Vec<u8>,
}

impl Fragment {
    pub fn new(source: u16, destination: u16, bytes: Vec<u8>) -> Fragment {
        Fragment { source, destination, bytes }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

pub struct Firewall;

impl Firewall {
    pub fn new(_: &Setup) -> Firewall {
        Firewall
    }

    /// Fragments pass `master_side`, the rules, then `outstation_side`; each list begins nearest
    /// the master.
    pub fn open(
        &mut self,
        _: &Setup,
        _: &Flow,
        _master_side: Vec<Box<dyn Stage<Fragment>>>,
        _outstation_side: Vec<Box<dyn Stage<Fragment>>>,
    ) -> Box<dyn Stage<Vec<u8>>> {
        unimplemented!()
    }
}

pub fn causes() -> Vec<Cause> {
    Vec::new()
}
