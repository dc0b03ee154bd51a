//! The answer that a master gets, in its outstation's name, to a denied request.

use super::Reason;
use super::judge::is_envelope;
use crate::wire::dnp3::app::{self, Apdu};
use crate::wire::dnp3::library::{ANALOG_COMMAND, BINARY_COMMAND};

const NOT_AUTHORIZED: u8 = 9;
/// "Local control" and "device trouble". The other bits of IIN1 would prompt more requests.
const STANDING_STATE: u8 = 0x60;

/// `iin1` is the outstation's latest. `None` if such a request gets no answer.
pub fn refusal(request: &[u8], reason: Reason, iin1: u8) -> Option<Vec<u8>> {
    let request = Apdu::parse(request).ok().filter(|apdu| app::is_answered(apdu.function))?;
    let (iin2, objects) = match echo(&request) {
        Some(objects) => (0, objects),
        None if reason == Reason::Function => (app::IIN2_NO_FUNCTION, Vec::new()),
        None => (app::IIN2_PARAMETER_ERROR, Vec::new()),
    };
    let control = app::FIR | app::FIN | request.sequence();
    let iin = Some([iin1 & STANDING_STATE, iin2]);
    Some(Apdu { control, function: app::RESPONSE, iin, objects: &objects }.to_bytes())
}

/// The request's controls, every one refused, since none was carried out.
fn echo(request: &Apdu) -> Option<Vec<u8>> {
    let mut echo = Vec::new();
    for objects in request.headers() {
        let objects = objects.ok()?;
        let start = echo.len();
        match (objects.group, objects.variation) {
            _ if is_envelope(&objects) => {}
            (BINARY_COMMAND, 3) => echo.extend_from_slice(objects.bytes),
            (BINARY_COMMAND, 1 | 2) | (ANALOG_COMMAND, 1..=4) => {
                echo.extend_from_slice(objects.bytes);
                // The points are all of one size and end the header. Each ends in its status.
                let each = objects.points().next()?.bytes.len();
                let statuses = echo[start..].iter_mut().rev().step_by(each);
                statuses.take(objects.points().count()).for_each(|status| *status = NOT_AUTHORIZED);
            }
            _ => return None,
        }
    }
    (app::is_control(request.function) && !echo.is_empty()).then_some(echo)
}
