//! GOOSE and SV supervision: what a stream's messages say about their publisher.

use baywall_common::frame::Frame;
use baywall_common::{Cause, Nanos, Reason as Fast, Reasons};

use crate::policy::{Policy, Stream, StreamKind};
use crate::record::Record;
use crate::stage::NEVER;
use crate::wire::{goose, sv};

baywall_common::reasons! {
    Reason {
        GooseRevision = "goose.wrong_revision": "its confRev is not the rule's conf_rev",
        SvRevision = "sv.wrong_revision": "its confRev is not the rule's conf_rev",
    }
}

/// Shared by all workers.
pub struct Supervisor {
    streams: Vec<Stream>,
}

/// A stream for which this is false stays in the kernel, unless it is sealed.
pub fn needs_userspace(stream: &Stream) -> bool {
    stream.reference.is_some() || stream.conf_rev.is_some()
}

impl Supervisor {
    pub fn new(policy: &Policy, _previous: Option<&Supervisor>) -> Supervisor {
        Supervisor { streams: policy.streams.clone() }
    }

    /// Judges a frame of `policy.streams[rule]`, and says by when [`Supervisor::poll`] is due.
    /// The caller counts and logs a denial.
    pub fn check(
        &self,
        rule: usize,
        bytes: &[u8],
        frame: &Frame,
        _now: Nanos,
        _record: &mut Record,
    ) -> Result<Nanos, Cause> {
        let (stream, payload) = (&self.streams[rule], &bytes[frame.payload..]);
        let identify = |name: &[u8], revision: u32, wrong_name: Fast, wrong_revision: Reason| {
            if stream.reference.as_ref().is_some_and(|expected| expected.as_bytes() != name) {
                return Err(Cause::from(wrong_name));
            }
            if stream.conf_rev.is_some_and(|expected| expected != revision) {
                return Err(wrong_revision.into());
            }
            Ok(())
        };
        match stream.kind {
            StreamKind::Goose => {
                let pdu = goose::Pdu::parse(payload).map_err(|_| Fast::GooseMalformed)?;
                identify(
                    pdu.gocb_ref,
                    pdu.conf_rev,
                    Fast::GooseWrongReference,
                    Reason::GooseRevision,
                )?;
            }
            StreamKind::Sv => {
                for asdu in sv::Pdu::parse(payload).map_err(|_| Fast::SvMalformed)?.asdus() {
                    let asdu = asdu.map_err(|_| Fast::SvMalformed)?;
                    identify(asdu.sv_id, asdu.conf_rev, Fast::SvWrongId, Reason::SvRevision)?;
                }
            }
        }
        Ok(NEVER)
    }

    /// Any worker may call this at any time. It returns when to call again.
    pub fn poll(&self, _now: Nanos, _record: &mut Record) -> Nanos {
        NEVER
    }
}

pub fn causes() -> Vec<Cause> {
    Reason::ALL.iter().map(|&reason| reason.into()).collect()
}
