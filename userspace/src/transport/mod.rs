//! TCP and UDP: the splice, and the passive follower.

use baywall_common::Cause;

pub fn causes() -> Vec<Cause> {
    Vec::new()
}
