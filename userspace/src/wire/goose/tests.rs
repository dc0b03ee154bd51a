use super::*;
use crate::capture::testing::{assert_unmarked, capture_of, frames, shared, tshark};
use crate::wire::apdu::testing::{damaged, frame, payloads};
use crate::wire::ber::Fault;

const ETHERTYPE: u16 = 0x88b8;
const TRIP: Pdu = Pdu {
    header: Header { appid: 0x3001, length: 61, true_length: 61, reserved: [0x8000, 0] },
    gocb_ref: b"gcb",
    time_allowed_to_live: 2000,
    dat_set: b"ds",
    go_id: Some(b"id"),
    t: [0x60, 0, 0, 1, 0x80, 0, 0, 0x0a],
    st_num: 128,
    sq_num: 0,
    test: true,
    conf_rev: 7,
    nds_com: false,
    entries: 1,
    all_data: &[0x83, 1, 1],
};
const TRIP_BYTES: &[u8] = b"\x30\x01\x00\x3d\x80\x00\x00\x00\x61\x33\
    \x80\x03gcb\x81\x02\x07\xd0\x82\x02ds\x83\x02id\x84\x08\x60\x00\x00\x01\x80\x00\x00\x0a\
    \x85\x02\x00\x80\x86\x01\x00\x87\x01\x01\x88\x01\x07\x89\x01\x00\x8a\x01\x01\xab\x03\x83\x01\x01";

#[test]
fn one_message_is_read_and_written() {
    assert_eq!(Pdu::parse(TRIP_BYTES), Ok(TRIP));
    assert_eq!(written(&TRIP), TRIP_BYTES);
    assert!(TRIP.header.is_simulated());
    assert_eq!(utc_time(0x6000_0001 * SECOND + SECOND / 2), TRIP.t);
}

#[test]
fn padding_and_a_prp_trailer_are_not_part_of_it() {
    let bytes = [TRIP_BYTES, &[0x85, 1, 9], &[0, 1, 0xa0, 0x46, 0x88, 0xfb]].concat();
    assert_eq!(Pdu::parse(&bytes), Ok(TRIP));
    assert!(!TRIP.header.has_wrong_length());
}

#[test]
fn optional_fields_may_be_absent_and_later_ones_present() {
    let bytes = rebuilt(|fields| {
        fields.retain(|(tag, _)| ![GO_ID, TEST, NDS_COM].contains(tag));
        fields.push((0x8c, b"signature"));
    });
    let pdu = Pdu::parse(&bytes).unwrap();
    assert_eq!(pdu, Pdu { header: pdu.header, go_id: None, test: false, ..TRIP });
}

#[test]
fn every_length_may_have_a_long_form() {
    let mut fields = Vec::new();
    for (tag, value) in trip_fields() {
        fields.extend([tag as u8, 0x82, 0, value.len() as u8]);
        fields.extend(value);
    }
    let bytes = [&TRIP_BYTES[..9], &[0x83, 0, 0, fields.len() as u8], &fields].concat();
    let pdu = Pdu::parse(&bytes).unwrap();
    assert_eq!(pdu, Pdu { header: pdu.header, ..TRIP });
}

#[test]
fn an_error_names_the_field() {
    let error = |bytes: &[u8]| Pdu::parse(bytes).unwrap_err().to_string();
    assert_eq!(error(&TRIP_BYTES[..7]), "the header is cut short");
    assert_eq!(error(&TRIP_BYTES[..40]), "goosePdu is cut short");
    assert_eq!(error(&rebuilt(|fields| fields.retain(|f| f.0 != ST_NUM))), "stNum is missing");
    let wide = rebuilt(|fields| fields[6].1 = &[1, 0, 0, 0, 0]);
    assert_eq!(error(&wide), "sqNum has a value of the wrong size");
}

#[test]
fn a_second_copy_of_a_field_is_refused() {
    for tag in [GOCB_REF, ST_NUM, ALL_DATA] {
        let bytes = rebuilt(|fields| fields.extend([(0x8c, &[][..]), (tag, &[1])]));
        assert_eq!(Pdu::parse(&bytes).unwrap_err().fault, Fault::OutOfPlace);
    }
}

#[test]
fn whatever_survives_damage_reads_back_the_same() {
    let mut survivors = 0;
    for bytes in damaged(TRIP_BYTES) {
        let Ok(pdu) = Pdu::parse(&bytes) else { continue };
        let again = written(&pdu);
        assert_eq!(Pdu { header: pdu.header, ..Pdu::parse(&again).unwrap() }, pdu);
        survivors += 1;
    }
    assert!(survivors > 100);
}

#[test]
fn tshark_reads_what_is_written_at_every_size() {
    let mut sent = Vec::new();
    for size in (0..300).chain([1300]) {
        let mut all_data = Vec::new();
        nest(&mut all_data, size % 8, &vec![0x55; size]);
        let pdu = Pdu { st_num: u32::MAX >> (size % 32), all_data: &all_data, ..TRIP };
        let bytes = written(&pdu);
        assert_eq!(Pdu { header: pdu.header, ..Pdu::parse(&bytes).unwrap() }, pdu);
        sent.push(frame(ETHERTYPE, &bytes));
    }
    let capture = capture_of(&sent);
    agrees_with_tshark(capture.path());
    assert_unmarked(capture.path());
}

#[test]
fn real_publishers_are_read_as_tshark_reads_them() {
    for name in ["single-vlan10", "untagged-with-mms", "vlan0-bursts"] {
        let Some(capture) = shared(&format!("captures/goose/{name}.pcap")) else { return };
        agrees_with_tshark(&capture);
    }
}

fn agrees_with_tshark(capture: &std::path::Path) {
    let fields = "goose.appid goose.length goose.reserve1.s_bit goose.gocbRef \
        goose.timeAllowedtoLive goose.datSet goose.goID goose.stNum goose.sqNum goose.simulation \
        goose.confRev goose.ndsCom goose.numDatSetEntries goose.allData goose.t";
    let fields: Vec<_> = fields.split(' ').collect();
    let Some(theirs) = tshark(capture, "goose", &fields) else { return };
    let frames = frames(capture);
    let ours = payloads(&frames, ETHERTYPE);
    assert!(!ours.is_empty() && ours.len() == theirs.len());
    for (payload, theirs) in ours.into_iter().zip(theirs) {
        let pdu = Pdu::parse(payload).unwrap();
        let text = |bytes: &[u8]| bytes.escape_ascii().to_string();
        let flag = |set: bool| u8::from(set).to_string();
        let mut values = ber::Cursor::new(pdu.all_data);
        let ours = [
            format!("{:#06x}", pdu.header.appid),
            pdu.header.length.to_string(),
            flag(pdu.header.is_simulated()),
            text(pdu.gocb_ref),
            pdu.time_allowed_to_live.to_string(),
            text(pdu.dat_set),
            text(pdu.go_id.unwrap_or_default()),
            pdu.st_num.to_string(),
            pdu.sq_num.to_string(),
            flag(pdu.test),
            pdu.conf_rev.to_string(),
            flag(pdu.nds_com),
            pdu.entries.to_string(),
            std::iter::from_fn(|| values.read().ok()).count().to_string(),
        ];
        let (t, theirs) = theirs.split_last().unwrap();
        assert_eq!(ours, theirs);
        let time = u64::from_be_bytes(pdu.t);
        let (seconds, millis) = (time >> 32, ((time & 0xffff_ff00) * 1000) >> 32);
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        assert!(t.contains(&format!(" {hour:02}:{minute:02}:{second:02}.{millis:03}")), "{t}");
    }
}

/// An octet string inside `depth` structures.
fn nest(out: &mut Vec<u8>, depth: usize, octets: &[u8]) {
    match depth {
        0 => ber::write(out, 0x89, octets),
        _ => ber::write_nested(out, 0xa2, |out| nest(out, depth - 1, octets)),
    }
}

fn written(pdu: &Pdu) -> Vec<u8> {
    let mut out = Vec::new();
    pdu.write(&mut out);
    out
}

fn trip_fields() -> Vec<(Tag, &'static [u8])> {
    let mut cursor = ber::Cursor::new(&TRIP_BYTES[10..]);
    std::iter::from_fn(|| cursor.read().ok()).map(|field| (field.tag, field.value)).collect()
}

fn rebuilt(change: impl FnOnce(&mut Vec<(Tag, &[u8])>)) -> Vec<u8> {
    let mut fields = trip_fields();
    change(&mut fields);
    let mut out = Vec::new();
    TRIP.header.write(&mut out, GOOSE_PDU, |out| {
        fields.iter().for_each(|(tag, value)| ber::write(out, *tag, value));
    });
    out
}
