//! Every reason for a denial or an alert.

use baywall_common::{Cause, Reasons};

use crate::{auth, dnp3, dnpsec, flood, keys, link, mms, serial, streams, transport};

pub fn all() -> Vec<Cause> {
    let areas = [
        of::<baywall_common::Reason>(),
        of::<link::Reason>(),
        of::<keys::Reason>(),
        streams::causes(),
        transport::causes(),
        dnp3::causes(),
        flood::causes(),
        auth::causes(),
        dnpsec::causes(),
        mms::causes(),
        serial::causes(),
    ];
    areas.concat()
}

fn of<R: Reasons>() -> Vec<Cause> {
    R::ALL.iter().map(|&reason| reason.into()).collect()
}
