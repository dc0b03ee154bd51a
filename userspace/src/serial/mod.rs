//! YASIR and Predictive YASIR: messages are authenticated while they stream, and a message whose
//! tag is wrong never gets its ending. `docs/serial.md` specifies the wire format.
//!
//! ```text
//! device ─► framer ─► sender (packer, model) ─► seal ─► symbols ─► the line
//! device ◄─ player (guard, awkward) ◄─ receiver (decoder, unpacker) ◄─ symbols ◄─ the line
//! ```

mod awkward;
mod decoder;
#[cfg(any(test, feature = "internals"))]
pub mod device;
mod end;
mod framer;
mod guard;
pub mod modbus;
mod model;
mod outlet;
mod packer;
mod player;
mod receiver;
pub mod rig;
mod seal;
mod sender;
mod settings;
pub mod simulation;
mod status;
mod symbols;
#[cfg(test)]
mod tests;
mod unpacker;

pub use end::{End, Identity, Side};
pub use outlet::Medium;
pub use settings::Settings;
pub use status::LineStatus;

baywall_common::reasons! {
    /// Why a message on a serial line was not delivered.
    Reason {
        BadChecksum = "serial.bad_checksum": "the device's message has a wrong LRC or CRC",
        Malformed = "serial.malformed": "the device sent bytes that are no message of the line's protocol",
        Unfinished = "serial.unfinished": "the device stopped in the middle of a message",
        Overflow = "serial.overflow": "messages came faster than the line could carry them",
        NoSession = "serial.no_session": "no keys have been agreed with the far end of the line",
        PortDown = "serial.port_down": "the tty that it had to leave by is not open",
        Unprotected = "serial.unprotected": "bytes on the secured side belong to no protected frame",
        BadTag = "serial.bad_tag": "the frame was changed or forged",
        Replay = "serial.replay": "the frame's counter has been used before",
        Cut = "serial.cut": "the frame stopped before its end",
        Abandoned = "serial.abandoned": "the far end gave up the frame, because its device's message was bad",
        Spoiled = "serial.spoiled": "it is genuine, but bytes that had already reached the device would have changed it",
    }
}

baywall_common::reasons! {
    /// What was odd about a message that was delivered.
    Oddity {
        Split = "serial.split": "a Modbus RTU frame reached the device with a gap in it, so the device may have discarded it",
    }
}
