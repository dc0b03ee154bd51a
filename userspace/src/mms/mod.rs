//! The rules for MMS services.

use baywall_common::Cause;

use crate::stage::{Flow, Setup, Stage};

pub fn stage(_: &Setup, _: &Flow) -> Box<dyn Stage<Vec<u8>>> {
    unimplemented!()
}

pub fn causes() -> Vec<Cause> {
    Vec::new()
}
